//! Putting the new root together.

pub mod machine_id;
#[cfg(feature = "ostree")]
pub mod ostree;
pub mod runtime;
pub mod stage;
pub mod tree;
