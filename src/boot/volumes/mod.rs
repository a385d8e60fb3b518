//! Work on partitions, mappings and whole file systems.

pub mod block;
pub mod checker;
pub mod date;
pub mod emmc;
#[cfg(feature = "luks")]
pub mod encrypt;
pub mod growth;
#[cfg(feature = "luks")]
mod key;
pub mod maker;
pub mod mapper;
#[cfg(feature = "luks")]
pub mod token;
#[cfg(feature = "luks")]
pub mod unlock;
