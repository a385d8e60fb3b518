//! What udev and modprobe would do: drivers for the devices that appear, and disks for the boot.
//!
//! A process of its own does it, the `server`. So it goes on whatever PID 1 is waiting for, and a
//! driver that is stuck holds up neither the search for the root nor the exec of the real init.

pub mod catalogue;
pub mod client;
mod controllers;
#[cfg(feature = "diagnosis")]
mod diagnose;
mod disks;
pub mod firmware;
#[cfg(feature = "ubi")]
pub mod flash;
mod jobs;
mod loader;
pub mod modprobe;
mod server;
#[cfg(feature = "udev-names")]
mod udev_names;
