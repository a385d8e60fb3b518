//! UBI, the volumes on raw flash.

use std::fs::File;
use std::io;

use nix::request_code_write;

pub const CONTROL: &str = "/dev/ubi_ctrl";

/// `struct ubi_attach_req`.
#[repr(C)]
pub struct Attachment {
    /// -1 for the first that is free.
    pub ubi_number: i32,
    pub mtd_number: i32,
    pub header_offset: i32,
    pub bad_blocks_per_1024: i16,
    pub without_fastmap: bool,
    pub reserves_pool: bool,
    pub padding: [u8; 8],
}

const _: () = assert!(size_of::<Attachment>() == 24);

pub fn attach(mut request: Attachment) -> io::Result<()> {
    let code = request_code_write!(b'o', 64, size_of::<Attachment>());
    // SAFETY: UBI_IOCATT reads this structure, and writes the device's number to its start.
    unsafe { super::ioctl(&File::open(CONTROL)?, code, &raw mut request) }
}

/// Gives the volume at `path` a read-only block device, unless it has one.
pub fn make_block_device(path: &str) -> io::Result<()> {
    let mut unused = [0_u8; 128];
    // SAFETY: UBI_IOCVOLCRBLK takes a structure of this size, which is all padding.
    let made =
        unsafe { super::ioctl(&File::open(path)?, request_code_write!(b'O', 7, 128), &raw mut unused) };
    made.or_else(|cause| if cause.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(cause) })
}
