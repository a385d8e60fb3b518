//! One file per kernel interface. All `unsafe` is here.

#![allow(unsafe_code)]

pub mod block;
pub mod clock;
pub mod console;
pub mod directory;
pub mod dm;
pub mod entry;
#[cfg(feature = "luks")]
pub mod keyring;
pub mod kmsg;
pub mod mmc;
pub mod mount;
pub mod power;
pub mod process;
pub mod uevent;
pub mod watchdog;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::libc;
use rustix::event::{PollFd, PollFlags, Timespec};

/// # Safety
/// `argument` must be what the kernel expects for `request`.
unsafe fn ioctl<T>(
    device: &File,
    request: nix::sys::ioctl::ioctl_num_type,
    argument: *mut T,
) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the caller vouches for the argument.
    nix::errno::Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), request, argument) })?;
    Ok(())
}

/// Waits until one of `sources` can be read, and says whether that was in time.
pub fn wait_readable(sources: &[&dyn AsFd], limit: Option<Duration>) -> io::Result<bool> {
    let mut polled: Vec<PollFd> =
        sources.iter().map(|source| PollFd::from_borrowed_fd(source.as_fd(), PollFlags::IN)).collect();
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    Ok(rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, limit.as_ref()))? > 0)
}

/// A small file of /proc or /sys, without its last newline. Empty where it cannot be read.
pub fn attribute(path: &str) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).trim_end().into()
}
