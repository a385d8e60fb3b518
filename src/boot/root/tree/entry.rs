//! What every walk over a tree goes by.

use std::ffi::CStr;
use std::io;

use rustix::fs::{AtFlags, FileType, Stat};

use crate::sys::directory::Directory;

/// The name of whatever is still being made.
pub const TEMPORARY: &CStr = c".slotinit-new";
/// A walk holds three descriptors a level, of the 1024 that a process has. Only where two
/// sources have the same directory does it hold a fourth.
pub const MAX_DEPTH: usize = 256;

/// A name in a directory, and what it was when we looked.
pub struct Entry<'a> {
    pub parent: &'a Directory,
    pub name: &'a CStr,
    pub state: Stat,
}

impl<'a> Entry<'a> {
    pub fn new(parent: &'a Directory, name: &'a CStr) -> io::Result<Self> {
        Ok(Self { parent, name, state: rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)? })
    }
}

pub fn kind(state: &Stat) -> FileType {
    FileType::from_raw_mode(state.st_mode)
}

pub fn is_file(state: &Stat) -> bool {
    kind(state) == FileType::RegularFile
}
