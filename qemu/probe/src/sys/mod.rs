//! One file per kernel interface. All `unsafe` is here.

#![allow(unsafe_code)]

pub mod dm;
