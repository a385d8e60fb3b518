//! What a dry run starts from.

mod blkdevparts;
pub mod disks;
pub mod initramfs;
mod options;

pub use options::Options;
