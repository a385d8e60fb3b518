//! Work on partitions, mappings and whole file systems.

pub mod block;
pub mod date;
pub mod emmc;
#[cfg(feature = "luks")]
pub mod encrypt;
pub mod fsck;
pub mod growth;
#[cfg(feature = "luks")]
mod key;
pub mod mapper;
pub mod mkfs;
#[cfg(feature = "luks")]
pub mod token;
#[cfg(feature = "luks")]
pub mod unlock;
