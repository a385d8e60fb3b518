//! `slotctl` as its users run it: one module per command.

#![cfg(feature = "ctl")]

mod build;
mod explain;
mod frame;
mod inspect;
mod manifest;
mod rauc_backend;
mod seal;
mod status;
mod support;
mod verify;
