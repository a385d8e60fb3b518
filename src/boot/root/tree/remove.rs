//! Removing a tree of any depth, without leaving its file system.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, IFlags};
use rustix::io::Errno;

use crate::boot::process::supervisor;
use crate::sys::btrfs;
use crate::sys::directory::Directory;

/// Removes the entry `name`, if there is one.
pub fn remove(parent: &Directory, name: &CStr) -> io::Result<()> {
    if !unlink(parent, name)? {
        contents(&parent.enter(name)?, |_| false)?;
        rustix::fs::unlinkat(parent, name, AtFlags::REMOVEDIR)?;
    }
    Ok(())
}

/// Empties `top` but for the names that it spares. Goes on past a failure, and gives the first.
pub fn contents(top: &Directory, is_spared: impl Fn(&CStr) -> bool) -> io::Result<()> {
    let mut outcome = Ok(());
    let mut current = top.enter(c".")?;
    // For each level, the directories that are left there. We are inside the last of each but the
    // deepest. Going back up by `..` needs no descriptor for a level, so any depth will do.
    let mut levels = vec![unlink_files(&current, is_spared, &mut outcome)?];
    while let Some(level) = levels.last_mut() {
        match level.last().map(|name| current.enter(name)) {
            Some(Ok(child)) => {
                current = child;
                levels.push(unlink_files(&current, |_| false, &mut outcome)?);
            }
            Some(Err(cause)) => {
                level.pop();
                outcome = outcome.and(Err(cause));
            }
            None => {
                levels.pop();
                if let Some(name) = levels.last_mut().and_then(Vec::pop) {
                    current = current.enter(c"..")?;
                    outcome = outcome
                        .and(rustix::fs::unlinkat(&current, name, AtFlags::REMOVEDIR).map_err(Into::into));
                }
            }
        }
    }
    outcome
}

/// Gives the directories, which are all that is left.
fn unlink_files(
    directory: &Directory,
    is_spared: impl Fn(&CStr) -> bool,
    outcome: &mut io::Result<()>,
) -> io::Result<Vec<CString>> {
    btrfs::make_snapshot_writable(directory);
    let mut directories = Vec::new();
    for name in directory.names()? {
        let name = name?;
        supervisor::progress();
        match if is_spared(&name) { Ok(true) } else { unlink(directory, &name) } {
            Ok(true) => {}
            Ok(false) => directories.push(name),
            Err(cause) if outcome.is_ok() => *outcome = Err(cause),
            Err(_) => {}
        }
    }
    Ok(directories)
}

/// Someone's `chattr +i` or `+a` must not stop a factory reset. A failure shows in the removal itself.
pub fn unprotect(entry: impl AsFd) {
    let protection = IFlags::IMMUTABLE | IFlags::APPEND;
    if let Ok(flags) = rustix::fs::ioctl_getflags(&entry)
        && flags.intersects(protection)
    {
        let _ = rustix::fs::ioctl_setflags(&entry, flags - protection);
    }
}

/// False for a directory.
fn unlink(parent: &Directory, name: &CStr) -> io::Result<bool> {
    let attempt = || rustix::fs::unlinkat(parent, name, AtFlags::empty());
    let outcome = attempt().or_else(|cause| {
        if cause != Errno::PERM {
            return Err(cause);
        }
        unprotect(parent.read(name).map_err(|_| cause)?);
        attempt()
    });
    match outcome {
        Ok(()) | Err(Errno::NOENT) => Ok(true),
        Err(Errno::ISDIR) => Ok(false),
        Err(cause) => Err(cause.into()),
    }
}
