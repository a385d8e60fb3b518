//! Pure parsers over bytes and readers. Nothing here makes a system call or trusts its input.

#[cfg(any(feature = "seal", feature = "ostree"))]
pub mod base64;
pub mod blank;
pub mod bytes;
pub mod cmdline;
pub mod columns;
#[cfg(feature = "ostree")]
pub mod commit;
pub mod console_record;
pub mod digest;
pub mod fstab;
pub mod growth_mark;
#[cfg(feature = "ostree")]
pub mod gvariant;
pub mod hex;
#[cfg(feature = "luks")]
pub mod json;
#[cfg(feature = "luks")]
pub mod luks;
#[cfg(feature = "lvm")]
pub mod lvm;
pub mod modprobe;
pub mod modules;
pub mod mount_options;
pub mod passwd;
#[cfg(feature = "seal")]
pub mod pem;
pub mod reader;
#[cfg(feature = "seal")]
pub mod seal;
pub mod shared;
pub mod superblock;
pub mod table;
pub mod text;
pub mod verity;
pub mod version;
