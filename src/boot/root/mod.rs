//! Putting the new root together.

pub mod machine_id;
pub mod runtime;
pub mod stage;
pub mod tree;
