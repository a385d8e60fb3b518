//! Pure parsers over bytes and readers. Nothing here makes a system call or trusts its input.

pub mod bytes;
pub mod cmdline;
pub mod columns;
pub mod digest;
pub mod hex;
#[cfg(feature = "luks")]
pub mod json;
#[cfg(feature = "luks")]
pub mod luks;
#[cfg(feature = "lvm")]
pub mod lvm;
pub mod modules;
#[cfg(feature = "seal")]
pub mod pem;
pub mod reader;
#[cfg(feature = "seal")]
pub mod seal;
pub mod superblock;
pub mod table;
pub mod text;
pub mod verity;
