//! What every walk over a tree goes by.

use std::ffi::CStr;

use rustix::fs::{FileType, Stat};

/// The name of whatever is still being made.
pub const TEMPORARY: &CStr = c".slotinit-new";
/// A walk holds three descriptors a level, of the 1024 that a process has.
pub const MAX_DEPTH: usize = 256;

pub fn kind(state: &Stat) -> FileType {
    FileType::from_raw_mode(state.st_mode)
}

pub fn is_file(state: &Stat) -> bool {
    kind(state) == FileType::RegularFile
}
