//! The files under /dev and /run, which the real system inherits.

use std::path::Path;
use std::{fs, io};

use crate::error::{Context, Result};

pub fn write(path: &str, contents: &[u8]) -> Result<()> {
    make_parent(path).and_then(|()| fs::write(path, contents)).context(format_args!("cannot write {path}"))
}

pub fn link(path: &str, target: &str) -> Result<()> {
    let _ = fs::remove_file(path);
    make_parent(path)
        .and_then(|()| std::os::unix::fs::symlink(target, path))
        .context(format_args!("cannot link {path}"))
}

fn make_parent(path: &str) -> io::Result<()> {
    Path::new(path).parent().map_or(Ok(()), fs::create_dir_all)
}
