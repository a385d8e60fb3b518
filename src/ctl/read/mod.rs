//! Readers of what several commands take in.

pub mod autoboot;
pub mod boots;
pub mod container;
pub mod device_tree;
pub mod elf;
pub mod file_system;
pub mod hash_tree;
pub mod input;
pub mod kernel_features;
pub mod kernel_image;
pub mod menu;
pub mod modules;
pub mod root_image;
pub mod rootfs;
pub mod seal;
pub mod status;
pub mod stream;
pub mod uki;
pub mod xts;
