//! The machine that slotctl runs on: its terminal, its files and its programs.

pub mod efi_variables;
pub mod fat;
pub mod lvm;
pub mod output;
pub mod qemu;
pub mod replace;
pub mod scratch;
pub mod tool;
