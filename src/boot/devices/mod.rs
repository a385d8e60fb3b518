//! What udev and modprobe would do: drivers for the devices that appear, and disks for the boot.

pub mod controllers;
pub mod firmware;
pub mod loader;
pub mod monitor;
