//! Being PID 1.

pub mod api_mounts;
mod budget;
pub mod failed_boots;
pub mod failure;
pub mod handover;
pub mod inherited;
pub mod logging;
pub mod programs;
mod pstore;
pub mod shell;
pub mod supervisor;
pub mod threads;
pub mod usage;
pub mod watchdog;
