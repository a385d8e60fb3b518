//! Boots in QEMU, one file per topic. `scripts/test boot` runs them, and installs what they need.

mod buses;
mod cmdline;
mod failure;
mod handover;
mod modules;
mod slots;
mod state;
mod systemd;
mod verity;
