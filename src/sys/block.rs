//! Block devices, and the file system ioctl that follows their size.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;

use nix::{request_code_none, request_code_write};
use rustix::fs::{Advice, Mode, OFlags};

use super::ioctl;

#[derive(Clone, Copy)]
pub enum PartitionChange {
    Add = 1,
    Resize = 3,
}

/// `struct blkpg_ioctl_arg`.
#[repr(C)]
struct PartitionRequest {
    operation: c_int,
    flags: c_int,
    data_length: c_int,
    data: *mut c_void,
}

/// `struct blkpg_partition`.
#[repr(C)]
struct PartitionData {
    start: i64,
    length: i64,
    number: c_int,
    unused_names: [u8; 128],
}

// As C lays them out, which differs between 32 and 64 bits.
const _: () =
    assert!(size_of::<PartitionRequest>() == if cfg!(target_pointer_width = "32") { 16 } else { 24 });
const _: () = assert!(size_of::<PartitionData>() == if cfg!(target_arch = "x86") { 148 } else { 152 });

/// For reading headers, which lie far apart: reading ahead would only cost time.
pub fn open(path: &str) -> io::Result<File> {
    let device = rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::fs::fadvise(&device, 0, None, Advice::Random)?;
    Ok(device.into())
}

/// Has the disk write a file's data, and not yet what would make it reachable.
#[cfg(feature = "ctl")]
pub fn write_back(file: &File, waits: bool) -> io::Result<()> {
    use nix::libc;
    let wait = if waits { libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    // SAFETY: the descriptor is open, and the call takes no pointer.
    let outcome = unsafe { libc::sync_file_range(descriptor, 0, 0, libc::SYNC_FILE_RANGE_WRITE | wait) };
    Ok(nix::errno::Errno::result(outcome).map(drop)?)
}

pub fn sector_size(device: &File) -> io::Result<u32> {
    Ok(rustix::fs::ioctl_blksszget(device)?)
}

/// The major and minor number.
pub fn number_of(path: &str) -> Option<(u32, u32)> {
    let number = rustix::fs::stat(path).ok()?.st_rdev;
    Some((rustix::fs::major(number), rustix::fs::minor(number)))
}

pub fn set_read_only(device: &File) -> io::Result<()> {
    let mut read_only: c_int = 1;
    // SAFETY: BLKROSET reads one int.
    unsafe { ioctl(device, request_code_none!(0x12, 93), &raw mut read_only) }
}

/// Changes the kernel's view of one partition. Nothing is written to the disk.
pub fn change_partition(
    disk: &File,
    change: PartitionChange,
    number: u32,
    start: u64,
    size: u64,
) -> io::Result<()> {
    let mut data = PartitionData {
        start: start as i64,
        length: size as i64,
        number: number as c_int,
        unused_names: [0; 128],
    };
    let mut request = PartitionRequest {
        operation: change as c_int,
        flags: 0,
        data_length: size_of::<PartitionData>() as c_int,
        data: (&raw mut data).cast(),
    };
    // SAFETY: BLKPG reads these two structures, and both outlive the call.
    unsafe { ioctl(disk, request_code_none!(0x12, 105), &raw mut request) }
}

/// Grows the mounted ext4 that `inside` is on.
pub fn grow_ext4(inside: &File, mut blocks: u64) -> io::Result<()> {
    // SAFETY: EXT4_IOC_RESIZE_FS reads one u64.
    unsafe { ioctl(inside, request_code_write!(b'f', 16, size_of::<u64>()), &raw mut blocks) }
}
