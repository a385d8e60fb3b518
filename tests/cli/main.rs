//! `slotctl` as its users run it: one module per command.

#![cfg(feature = "ctl")]

mod frame;
mod support;
