//! The machine that slotctl runs on: its terminal, its files and its programs.

pub mod output;
pub mod qemu;
pub mod replace;
pub mod scratch;
