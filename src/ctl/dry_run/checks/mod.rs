//! The links of a boot that come before and after the init's own work.

pub mod board;
pub mod handover;
pub mod kernel;
