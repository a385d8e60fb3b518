#![no_main]

#[global_allocator]
static HEAP: slotinit::Heap = slotinit::Heap::new();

slotinit::init_main!();
