//! Requests to the device mapper.

use std::fs::File;
use std::io;

pub use rustix::ioctl::Opcode;
use rustix::ioctl::{Updater, ioctl, opcode};

// From `struct dm_ioctl` and `struct dm_target_spec` in linux/dm-ioctl.h.
const HEADER_SIZE: usize = 312;
pub const TARGET_SIZE: usize = 40;
pub const READ_ONLY: u32 = 1;

type Buffer = [u8; 16384];

pub const fn command(number: u8) -> Opcode {
    opcode::read_write::<[u8; HEADER_SIZE]>(0xfd, number)
}

/// Gives the reply. `target` is empty, or the one target of a table.
pub fn send<const COMMAND: Opcode>(name: &str, flags: u32, target: &[u8]) -> io::Result<Buffer> {
    let mut buffer: Buffer = [0; size_of::<Buffer>()];
    let (size, targets) = (size_of::<Buffer>() as u32, u32::from(!target.is_empty()));
    for (at, value) in [(0, 4), (12, size), (16, HEADER_SIZE as u32), (20, targets), (28, flags)] {
        buffer[at..at + 4].copy_from_slice(&value.to_ne_bytes());
    }
    buffer[48..][..name.len()].copy_from_slice(name.as_bytes());
    buffer[HEADER_SIZE..][..target.len()].copy_from_slice(target);
    let control = File::open("/dev/mapper/control")?;
    // SAFETY: the buffer starts with a `dm_ioctl` that states the buffer's size, which the kernel keeps to.
    unsafe { ioctl(control, Updater::<COMMAND, Buffer>::new(&mut buffer)) }?;
    Ok(buffer)
}
