//! A file as a block device.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::libc;

pub const CONTROL: &str = "/dev/loop-control";
const READ_ONLY: u32 = 1;
const CLEARS_ITSELF: u32 = 4;
const SKIPS_THE_CACHE: u32 = 16;

/// `struct loop_config`.
#[repr(C)]
struct Config {
    descriptor: i32,
    block_size: u32,
    unused_before: [u32; 13],
    flags: u32,
    unused_after: [u32; 60],
}

const _: () = assert!(size_of::<Config>() == 304);

/// A read-only device, which lasts until it is neither open nor mounted.
pub fn attach(file: &File) -> io::Result<(String, File)> {
    let control = File::open(CONTROL)?;
    // SAFETY: LOOP_CTL_GET_FREE takes no argument.
    let number = unsafe { libc::ioctl(control.as_raw_fd(), 0x4c82) };
    let path = format!("/dev/loop{}", nix::errno::Errno::result(number)?);
    let device = File::open(&path)?;
    let mut config = Config {
        descriptor: file.as_raw_fd(),
        block_size: 4096,
        unused_before: [0; 13],
        flags: READ_ONLY | CLEARS_ITSELF | SKIPS_THE_CACHE,
        unused_after: [0; 60],
    };
    // SAFETY: LOOP_CONFIGURE reads this structure.
    unsafe { super::ioctl(&device, 0x4c0a, &raw mut config) }?;
    Ok((path, device))
}
