//! The files in a volume, with no mount. Each format has its crate, which we keep from panicking or looping.

mod erofs;
mod ext4;
mod fat;
mod squashfs;

use std::cell::{Cell, OnceCell};
use std::io::Read;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Once};
use std::{fmt, io};

use crate::error::{Context, Error, Kind, Result};
use crate::files::{Directory, Files, MAX_FILE_SIZE, Node, check_size};
use crate::format::reader::{Reader, Source};
use crate::format::superblock;

/// For one look or one file: a kernel in clusters of 512 bytes takes a tenth of it.
const MAX_READS: u32 = 4 << 20;
const MAX_NAMES: usize = 1 << 20;

/// Paths have no symlink before their last part.
trait Format {
    fn node(&self, path: &str) -> Result<Option<Node>>;
    fn names(&self, path: &str) -> Result<Vec<String>>;
    /// A regular file's first bytes.
    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>>;
}

/// A tree that can also give files too large to be settings.
pub trait LargeFiles: Files {
    /// The first `limit` bytes of the regular file at a canonical path.
    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>>;
}

pub struct FileSystem {
    name: String,
    format: Box<dyn Format>,
    reads: Arc<AtomicU32>,
    /// The first, since a planner takes what it cannot read for absent.
    fault: OnceCell<Error>,
}

struct Metered(Reader, Arc<AtomicU32>);

impl Source for Metered {
    fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        if self.1.fetch_add(1, Ordering::Relaxed) > MAX_READS {
            return Err(io::Error::other("its structures lead in a circle"));
        }
        self.0.fill(offset, buffer).map_err(|error| io::Error::other(error.cause().to_owned()))
    }
}

impl FileSystem {
    /// The error is `Unsupported` where the kernel may well read what we cannot.
    pub fn open(name: &str, volume: &Reader) -> Result<Self> {
        let reads = Arc::<AtomicU32>::default();
        let reader = Reader::new(Metered(volume.clone(), reads.clone()), volume.size());
        let format = guarded(|| match superblock::probe(volume)?.map(|found| found.kind) {
            Some(superblock::Kind::Erofs) => erofs::open(reader),
            Some(superblock::Kind::Ext4) => ext4::open(reader),
            Some(superblock::Kind::Squashfs) => squashfs::open(reader),
            Some(superblock::Kind::Vfat) => fat::open(reader),
            kind => Err(unsupported(kind.map_or("its file system", superblock::Kind::name))),
        });
        let format = format.map_err(|error| error.about(name))?;
        Ok(Self { name: name.into(), format, reads, fault: OnceCell::new() })
    }

    pub fn fault(&self) -> Option<&Error> {
        self.fault.get()
    }

    fn ask<T>(&self, path: &str, question: impl FnOnce(&dyn Format) -> Result<T>) -> Result<T> {
        self.reads.store(0, Ordering::Relaxed);
        guarded(|| question(&*self.format)).map_err(|error| {
            let error = error.about(format_args!("{}: {path}", self.name));
            self.fault.get_or_init(|| error.clone());
            error
        })
    }
}

impl Files for FileSystem {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        self.ask(path, |format| format.node(path))
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        small_file(self, path)
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        let mut names = self.ask(path, |format| format.names(path))?;
        names.retain(|name| !matches!(name.as_str(), "" | "." | "..") && !name.contains('/'));
        Ok(names)
    }
}

impl LargeFiles for FileSystem {
    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        self.ask(path, |format| format.start(path, limit))
    }
}

impl LargeFiles for Directory {
    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        let (mut bytes, file) = (Vec::new(), std::fs::File::open(self.locate(path)));
        file.and_then(|file| file.take(limit).read_to_end(&mut bytes))
            .context(format_args!("cannot read {path}"))?;
        Ok(bytes)
    }
}

pub fn small_file(files: &dyn LargeFiles, path: &str) -> Result<Vec<u8>> {
    check_size(path, files.start(path, MAX_FILE_SIZE + 1)?)
}

fn damaged(cause: impl fmt::Display) -> Error {
    error!(Invalid, "the file system is damaged: {cause}")
        .advice("check it with its fsck, or write the image again")
}

fn unsupported(what: impl fmt::Display) -> Error {
    Error::new(Kind::Unsupported, format_args!("slotctl cannot read {what}"))
}

/// Takes a crate's panic for the damage that it is.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    thread_local!(static IS_GUARDED: Cell<bool> = const { Cell::new(false) });
    static QUIET: Once = Once::new();
    QUIET.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_GUARDED.get() {
                usual(panic);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(damaged("its structures make no sense")))
}

#[cfg(test)]
mod tests;
