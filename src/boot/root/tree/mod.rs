//! Changing trees on the data partition so that a power cut at any point loses nothing: whatever is
//! new is made under a temporary name, synced, and then renamed.

mod attributes;
mod copy;
mod entry;
mod ledger;
mod push;
mod remove;
#[cfg(test)]
mod tests;

use std::ffi::CStr;
use std::io::{self, Write};

use rustix::fs::{Gid, Mode};

pub use entry::{TEMPORARY, is_file};
pub use remove::{contents as remove_contents, remove, unprotect};

use super::stage::Staging;
use crate::error::{Context, Result};
use crate::plan::Place;
use crate::sys::directory::Directory;
use copy::{Copier, Sources};
use ledger::Ledger;

pub fn seed(staging: &mut Staging, from: &[Place], to: &Place) -> Result<()> {
    create(staging, from, to, Copier::prepare)
}

pub fn make_layer(staging: &mut Staging, like: &Place, at: &Place) -> Result<()> {
    create(staging, std::slice::from_ref(like), at, Copier::prepare_empty)
}

type Prepare = fn(&mut Copier, Sources, &CStr, &Directory) -> io::Result<()>;

fn create(staging: &mut Staging, from: &[Place], to: &Place, prepare: Prepare) -> Result<()> {
    if staging.open(to)?.is_some() {
        return Ok(());
    }
    staging.note_new(to);
    let mut sources = Vec::new();
    for place in from {
        sources.extend(staging.open(place)?.map(|source| (place, source)));
    }
    let Some(((from, first), below)) = sources.split_first() else {
        return staging.make(to).map(drop);
    };
    let sources = Sources { first, below: below.first().map(|(_, source)| source) };
    let (parent, name) = staging.make_parent(to)?;
    let mut copier = Copier::new();
    let made =
        prepare(&mut copier, sources, c".", &parent).and_then(|()| parent.rename(TEMPORARY, &parent, &name));
    made.context(format_args!("cannot copy {from}{} to {to}", copier.position()))
}

pub fn push(
    staging: &mut Staging,
    from: &Place,
    to: &Place,
    overwrite: bool,
    except: &[String],
    identity: Option<&[u8]>,
) -> Result<()> {
    let (Some(source), Some(target), Some(top)) =
        (staging.open(from)?, staging.open(to)?, staging.open(&to.base.top())?)
    else {
        return Ok(());
    };
    let mut pusher = push::Pusher::new(&top, &to.path, overwrite, except);
    let terms = |identity| [identity, from.path.as_bytes(), if overwrite { b"\x01" } else { b"\0" }];
    pusher.ledger = identity.and_then(|identity| Ledger::open(&top, &to.path, &terms(identity)).ok());
    let outcome = pusher.run(&source, &target);
    if pusher.has_written {
        staging.note_new(to);
    }
    outcome
}

/// Writes only where something differs, as a steady boot should write nothing.
pub fn own(staging: &mut Staging, at: &Place, group: u32, mode: u32) -> Result<()> {
    let directory = staging.make(at)?;
    let change = || {
        let state = rustix::fs::fstat(&directory)?;
        if state.st_gid != group {
            rustix::fs::fchown(&directory, None, Some(Gid::from_raw(group)))?;
        }
        if state.st_gid != group || state.st_mode & 0o7777 != mode {
            rustix::fs::fchmod(&directory, Mode::from_raw_mode(mode))?;
        }
        Ok::<(), io::Error>(())
    };
    change().context(format_args!("cannot set the group and mode of {at}"))
}

/// Makes or replaces a small file.
pub fn write_file(parent: &Directory, name: &CStr, contents: &str, mode: u32) -> io::Result<()> {
    remove(parent, TEMPORARY)?;
    let mut file = parent.create(TEMPORARY)?;
    file.write_all(contents.as_bytes())?;
    rustix::fs::fchmod(&file, Mode::from_raw_mode(mode))?;
    file.sync_all()?;
    parent.rename(TEMPORARY, parent, name)
}

/// Frees the memory of the initramfs. Mounts, and so the new root, are left alone.
pub fn free_initramfs() -> io::Result<()> {
    remove::contents(&Directory::open("/")?, |name| name == c"sysroot")
}
