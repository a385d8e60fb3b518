//! ext2, 3 and 4, by ext4-view.

use std::io::Read;

use ext4_view::{Ext4, Ext4Error, Ext4Read};

use super::{Format, MAX_NAMES, damaged, unsupported};
use crate::error::{Error, Result};
use crate::files::Node;
use crate::format::reader::Reader;

struct Volume(Reader);

impl Ext4Read for Volume {
    fn read(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0.fill(offset, buffer).map_err(|error| error.cause().into())
    }
}

pub(super) fn open(reader: Reader) -> Result<Box<dyn Format>> {
    Ok(Box::new(Ext4::load(Box::new(Volume(reader))).map_err(worded)?))
}

fn worded(cause: Ext4Error) -> Error {
    match cause {
        // The crate takes a sound date for damage.
        Ext4Error::Corrupt(_) if cause.to_string().contains("timestamp") => {
            unsupported("a date before 1970 or past 2038")
        }
        Ext4Error::Corrupt(_) | Ext4Error::Io(_) => damaged(cause),
        _ => unsupported(format_args!("this ext4 ({cause})")),
    }
}

impl Format for Ext4 {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        let found = match self.symlink_metadata(path) {
            Err(Ext4Error::NotFound | Ext4Error::NotADirectory | Ext4Error::MalformedPath) => {
                return Ok(None);
            }
            found => found.map_err(worded)?,
        };
        Ok(Some(match found.file_type() {
            kind if kind.is_dir() => Node::Directory,
            kind if kind.is_regular_file() => Node::File { executable: found.mode() & 0o111 != 0 },
            kind if kind.is_symlink() => {
                Node::Link(self.read_link(path).map_err(worded)?.display().to_string())
            }
            _ => Node::Special,
        }))
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        let entries = self.read_dir(path).map_err(worded)?.take(MAX_NAMES);
        entries.map(|entry| Ok(entry.map_err(worded)?.file_name().display().to_string())).collect()
    }

    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.open(path).map_err(worded)?.take(limit).read_to_end(&mut bytes).map_err(damaged)?;
        Ok(bytes)
    }
}
