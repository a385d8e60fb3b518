//! What only unit tests use.

pub mod property;
pub mod tools;
