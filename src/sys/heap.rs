//! The init's allocator. musl's is made for programs that run for months, and spends over a millisecond
//! of a boot on mapping and unmapping memory.
//!
//! A small block has a power of two for its size, and once freed it waits for the next request of that size.
//! A large one, such as Argon2's gigabyte, comes straight from the kernel and goes straight back.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::mm::{MapFlags, ProtFlags};

/// The least that any machine's pages are aligned to.
const PAGE_SIZE: usize = 4096;
/// Has room for the link to the next free one.
const SMALLEST: usize = 16;
const LARGEST: usize = 64 << 10;
/// Small blocks are cut from these. A page of one costs nothing until it is used.
const ARENA_SIZE: usize = 1 << 20;

pub struct Heap(Mutex<Blocks>);

struct Blocks {
    /// By [`order`]: the block that was freed last, which starts with the address of the one before.
    free: [*mut u8; LARGEST.ilog2() as usize + 1],
    arena: *mut u8,
    /// The bytes at the arena's start that have never been given out.
    unused: usize,
}

// SAFETY: the pointers lead to memory that belongs to no thread.
unsafe impl Send for Blocks {}

impl Heap {
    #[expect(clippy::new_without_default, reason = "it is only ever a static")]
    pub const fn new() -> Self {
        Self(Mutex::new(Blocks { free: [null_mut(); _], arena: null_mut(), unused: 0 }))
    }

    fn blocks(&self) -> MutexGuard<'_, Blocks> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Memory that is all zeros, or null.
    fn fresh(&self, layout: Layout) -> *mut u8 {
        match order(layout) {
            _ if layout.align() > PAGE_SIZE => null_mut(),
            Some(order) => self.blocks().cut(1 << order),
            None => map(layout.size()),
        }
    }

    fn recycled(&self, layout: Layout) -> Option<*mut u8> {
        let mut blocks = self.blocks();
        let last = blocks.last_freed(layout).filter(|last| !last.is_null())?;
        // SAFETY: `dealloc` has left a pointer at the start of each free block.
        Some(std::mem::replace(last, unsafe { last.cast::<*mut u8>().read() }))
    }
}

impl Blocks {
    fn last_freed(&mut self, layout: Layout) -> Option<&mut *mut u8> {
        self.free.get_mut(order(layout)?)
    }

    /// The block is aligned to its size, or to a page.
    fn cut(&mut self, size: usize) -> *mut u8 {
        if self.unused < size {
            self.arena = map(ARENA_SIZE);
            if self.arena.is_null() {
                self.unused = 0;
                return null_mut();
            }
            self.unused = ARENA_SIZE;
        }
        self.unused = (self.unused - size) & !(size.min(PAGE_SIZE) - 1);
        self.arena.wrapping_add(self.unused)
    }
}

/// The logarithm of the size of the small block that suits `layout`, if one does.
fn order(layout: Layout) -> Option<usize> {
    let is_small = layout.size() <= LARGEST && layout.align() <= PAGE_SIZE;
    let last_offset = layout.size().saturating_sub(1) | (layout.align() - 1) | (SMALLEST - 1);
    is_small.then_some((usize::BITS - last_offset.leading_zeros()) as usize)
}

fn map(size: usize) -> *mut u8 {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses an address that nothing uses.
    let mapped = unsafe { rustix::mm::mmap_anonymous(null_mut(), size, access, MapFlags::PRIVATE) };
    mapped.map_or(null_mut(), <*mut _>::cast)
}

// SAFETY: each block is as large and as aligned as any layout of its size asks, and is cut from an arena just once.
// It is then either with one caller or on one list. Nothing here panics or allocates.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.recycled(layout).unwrap_or_else(|| self.fresh(layout))
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the block has room for the layout.
        let cleared = self.recycled(layout).inspect(|block| unsafe { block.write_bytes(0, layout.size()) });
        cleared.unwrap_or_else(|| self.fresh(layout))
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match self.blocks().last_freed(layout) {
            // SAFETY: the caller is done with the block, which has the room and the alignment for a pointer.
            Some(last) => unsafe { block.cast::<*mut u8>().write(std::mem::replace(last, block)) },
            // SAFETY: `map` has made it with this size, and the caller is done with it.
            None => drop(unsafe { rustix::mm::munmap(block.cast(), layout.size()) }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::property;

    /// Each block is filled with a byte of its own, which any overlap would spoil.
    fn churn(heap: &Heap, random: &mut property::Random) {
        let mut held: Vec<(&mut [u8], Layout, u8)> = Vec::new();
        for _ in 0..300 {
            let most = random.pick(&[20, 300, 5000, LARGEST, 2 * LARGEST]);
            let any = random.below(most) + 1;
            let size = random.pick(&[any, any, most, most + 1]);
            let layout = Layout::from_size_align(size, random.pick(&[1, 8, 64, PAGE_SIZE])).unwrap();
            let is_zeroed = random.below(2) == 0;
            // SAFETY: the size is not zero.
            let block = unsafe { if is_zeroed { heap.alloc_zeroed(layout) } else { heap.alloc(layout) } };
            assert!(!block.is_null() && block.addr().is_multiple_of(layout.align()));
            // SAFETY: the block is ours, and all of this heap's memory has been zeroed or written.
            let bytes = unsafe { std::slice::from_raw_parts_mut(block, size) };
            assert!(!is_zeroed || *bytes == *vec![0; size]);
            let mark = random.next() as u8;
            bytes.fill(mark);
            held.push((bytes, layout, mark));
            if random.below(3) > 0 {
                let (bytes, layout, mark) = held.swap_remove(random.below(held.len()));
                assert!(*bytes == *vec![mark; layout.size()]);
                // SAFETY: this heap gave it for this layout.
                unsafe { heap.dealloc(bytes.as_mut_ptr(), layout) };
            }
        }
        assert!(held.iter().all(|(bytes, _, mark)| **bytes == *vec![*mark; bytes.len()]));
    }

    #[test]
    fn blocks_are_aligned_and_never_overlap() {
        let heap = Heap::new();
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| property::check(10, |random| churn(&heap, random)));
            }
        });
    }

    #[test]
    fn a_freed_block_is_used_again() {
        let (heap, [small, larger]) = (Heap::new(), [Layout::new::<[u8; 33]>(), Layout::new::<[u8; 64]>()]);
        // SAFETY: the block is freed with its own layout, and never touched.
        unsafe {
            let block = heap.alloc(small);
            heap.dealloc(block, small);
            assert_eq!(heap.alloc(larger), block);
        }
    }

    #[test]
    fn what_cannot_be_had_gives_null() {
        for (size, align) in [(isize::MAX as usize, 1), (8, 2 * PAGE_SIZE)] {
            // SAFETY: the size is not zero.
            assert!(unsafe { Heap::new().alloc(Layout::from_size_align(size, align).unwrap()) }.is_null());
        }
    }
}
