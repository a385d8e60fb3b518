//! FAT, by fatfs.

use std::io::{self, Read, Seek, SeekFrom, Write};

use fatfs::{Dir, FileSystem, FsOptions};

use super::{Format, MAX_NAMES, damaged};
use crate::ctl::read::stream::Stream;
use crate::error::Result;
use crate::files::Node;
use crate::format::reader::Reader;

/// fatfs takes only what it could write to.
struct Volume(Stream);

impl Read for Volume {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Seek for Volume {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

impl Write for Volume {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn open(reader: Reader) -> Result<Box<dyn Format>> {
    Ok(Box::new(FileSystem::new(Volume(Stream::new(reader)), FsOptions::new()).map_err(damaged)?))
}

fn directory<'f>(fat: &'f FileSystem<Volume>, path: &str) -> io::Result<Dir<'f, Volume>> {
    path.split('/')
        .filter(|name| !name.is_empty())
        .try_fold(fat.root_dir(), |parent, name| parent.open_dir(name))
}

impl Format for FileSystem<Volume> {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        let Some((parent, name)) = path.rsplit_once('/').filter(|(_, name)| !name.is_empty()) else {
            return Ok(Some(Node::Directory));
        };
        if self.node(parent)? != Some(Node::Directory) {
            return Ok(None);
        }
        for entry in directory(self, parent).map_err(damaged)?.iter().take(MAX_NAMES) {
            let entry = entry.map_err(damaged)?;
            if entry.file_name().eq_ignore_ascii_case(name) {
                return Ok(Some(if entry.is_dir() {
                    Node::Directory
                } else {
                    Node::File { executable: true }
                }));
            }
        }
        Ok(None)
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        let entries = directory(self, path).map_err(damaged)?.iter().take(MAX_NAMES);
        entries.map(|entry| Ok(entry.map_err(damaged)?.file_name())).collect()
    }

    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let file = self.root_dir().open_file(path.trim_start_matches('/'));
        file.and_then(|file| file.take(limit).read_to_end(&mut bytes)).map_err(damaged)?;
        Ok(bytes)
    }
}
