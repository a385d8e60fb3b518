//! Disks and what stacks on them. Everything here reads, and nothing acts.

pub mod boot_disk;
mod disk;
mod firmware;
pub mod growth;
#[cfg(feature = "luks")]
pub mod key_file;
#[cfg(feature = "lvm")]
mod logical;
pub mod slot;
mod stack;
pub mod vault;
pub mod verity;
pub mod write_protection;

pub use disk::{BlockDevice, Disk, Disks};
pub use firmware::Firmware;
#[cfg(feature = "ctl")]
pub use stack::Origin;
pub use stack::Volume;
