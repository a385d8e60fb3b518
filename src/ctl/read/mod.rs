//! Readers of what several commands take in.

pub mod device_tree;
pub mod kernel_image;
pub mod modules;
