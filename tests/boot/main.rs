//! Boots in QEMU, one file per topic. `scripts/test boot` runs them, and installs what they need.

mod buses;
mod cmdline;
mod data;
mod disks;
mod emmc;
mod failure;
mod growth;
mod handover;
mod install;
mod locked;
mod modules;
mod overlay;
mod power_cuts;
mod rauc;
mod sealed;
mod shell;
mod slots;
mod state;
mod systemd;
mod untidy;
mod verity;
mod watchdog;
