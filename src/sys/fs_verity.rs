//! fs-verity: files that the kernel checks as it reads them.

use std::fs::File;
use std::io;

use nix::request_code_readwrite;

const SHA256: u16 = 1;

/// `struct fsverity_digest`, with room for the longest.
#[repr(C)]
struct Measurement {
    algorithm: u16,
    size: u16,
    digest: [u8; 64],
}

/// The digest that the kernel holds `file` to. It has 32 bytes only if it is SHA-256's.
pub fn measure(file: &File) -> io::Result<Vec<u8>> {
    let mut found = Measurement { algorithm: 0, size: 64, digest: [0; 64] };
    // SAFETY: FS_IOC_MEASURE_VERITY writes the two numbers, and at most `size` bytes after them.
    unsafe { super::ioctl(file, request_code_readwrite!(b'f', 134, 4), &raw mut found) }?;
    Ok(found.digest.into_iter().take(if found.algorithm == SHA256 { 32 } else { 64 }).collect())
}
