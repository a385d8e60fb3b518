//! btrfs's subvolumes.

use std::os::fd::{AsFd, AsRawFd};

use nix::{libc, request_code_write};

const MAGIC: u32 = 0x9123_683e;
/// The top of every subvolume has this number.
const TOP_INODE: u64 = 256;

/// Lets a read-only snapshot be emptied. Any other directory stays as it is.
pub fn make_snapshot_writable(directory: impl AsFd) {
    let is_subvolume = rustix::fs::fstat(&directory).is_ok_and(|state| state.st_ino == TOP_INODE)
        && rustix::fs::fstatfs(&directory).is_ok_and(|state| state.f_type as u32 == MAGIC);
    if is_subvolume {
        let (request, flags) = (request_code_write!(0x94, 26, size_of::<u64>()), 0_u64);
        // SAFETY: the descriptor is open, and BTRFS_IOC_SUBVOL_SETFLAGS reads one u64.
        unsafe { libc::ioctl(directory.as_fd().as_raw_fd(), request, &raw const flags) };
    }
}
