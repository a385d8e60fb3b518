//! Large disks made of a few bytes.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use crate::format::reader::{Reader, Source};
use crate::volume::{BlockDevice, NoKernel};

/// Zeros, but for what has been written.
#[derive(Clone)]
pub struct Sparse {
    size: u64,
    writes: Vec<(u64, Vec<u8>)>,
}

impl Sparse {
    pub fn new(size: u64) -> Self {
        Self { size, writes: Vec::new() }
    }

    pub fn with(mut self, offset: u64, bytes: &[u8]) -> Self {
        self.writes.push((offset, bytes.into()));
        self
    }

    pub fn reader(&self) -> Reader {
        Reader::new(self.clone(), self.size)
    }

    pub fn disk(&self) -> BlockDevice {
        BlockDevice::new("vda", String::new(), 512, self.reader(), Rc::new(NoKernel))
    }
}

impl Source for Sparse {
    fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(0);
        for (at, bytes) in &self.writes {
            let Range { start, end } = overlap(&span(offset, buffer), &span(*at, bytes));
            if start < end {
                let length = (end - start) as usize;
                buffer[(start - offset) as usize..][..length]
                    .copy_from_slice(&bytes[(start - at) as usize..][..length]);
            }
        }
        Ok(())
    }
}

pub fn span(offset: u64, bytes: &[u8]) -> Range<u64> {
    offset..offset.saturating_add(bytes.len() as u64)
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}

/// Sets the checksum at `offset` to the `sum` of `block` with zeros in its place. One that starts
/// with a zero byte stays wrong, so that the fuzzer can reach what handles damage.
pub fn repair<const N: usize>(block: &mut [u8], offset: usize, sum: impl Fn(&[u8]) -> [u8; N]) {
    if block[offset] != 0 {
        block[offset..][..N].fill(0);
        let sum = sum(block);
        block[offset..][..N].copy_from_slice(&sum);
    }
}
