//! The image being sealed. Nothing before the end of its file system is ever written, and it never
//! gets shorter.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::ctl::read::hash_tree::{self, Top};
use crate::ctl::read::root_image;
use crate::error::{Context, Result};
use crate::format::reader::Reader;
use crate::format::seal::{self, BLOCK_SIZE, DIGEST_SIZE};
use crate::format::superblock::Superblock;
use crate::format::verity::Tree;

pub struct Image {
    pub name: String,
    file: File,
    reader: Reader,
    superblock: Superblock,
    /// The size of the file system, rounded up to where the record goes.
    data_size: u64,
}

impl Image {
    pub fn open(path: &Path, writable: bool) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::options().read(true).write(writable).open(path);
        let file = file.context(format_args!("cannot open {name}"))?;
        // Some network file systems have no locks, and that is no reason to stop.
        if flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
            return Err(error!(System, "{name} is locked by another program").advice("wait for it to end"));
        }
        let reader =
            file.try_clone().and_then(Reader::of_file).context(format_args!("cannot read {name}"))?;
        let (superblock, size) = root_image::file_system(&reader).map_err(|error| error.about(&name))?;
        Ok(Self { name, file, reader, superblock, data_size: seal::offset(size) })
    }

    pub fn is_at(&self, path: &Path) -> bool {
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|file| (file.dev(), file.ino()));
        identity(fs::metadata(path)) == identity(self.file.metadata())
    }

    /// The shape of this image's tree. It depends on nothing but the image.
    pub fn plan_tree(&self) -> Result<Tree> {
        let tree = root_image::tree(&self.reader, &self.superblock, self.data_size);
        let tree = tree.map_err(|error| error.about(&self.name))?;
        Ok(Tree { hash_start: self.data_size / BLOCK_SIZE + 2, ..tree })
    }

    /// Refuses to put the seal on top of anything but zeros or an earlier seal.
    pub fn check_room(&self, tree: &Tree) -> Result<()> {
        let (name, start) = (&self.name, self.data_size);
        let earlier = seal::find(&self.reader, start).map_err(|error| error.about(name))?;
        let free =
            earlier.and_then(|record| record.claimed_tree().ok()).map_or(start, |old| old.end(DIGEST_SIZE));
        let needed = tree.end(DIGEST_SIZE).saturating_sub(free);
        let room = self.from(free.min(self.reader.size()))?.take(needed);
        if hash_tree::all_zero(room).context(format_args!("cannot read {name}"))? {
            return Ok(());
        }
        Err(error!(Invalid, "{name}: the seal would overwrite data that follows the file system")
            .seen(format!("the file system ends by byte {start}, the image at {}", self.reader.size()))
            .advice(format!(
                "if nothing needs that data, cut it off: truncate -s {start} {}",
                super::quoted(name)
            )))
    }

    /// The image from its start, padded with zeros where the file system ends inside a block.
    pub fn data(&self) -> Result<impl Read + Send> {
        let padding = self.data_size.saturating_sub(self.reader.size());
        Ok(self.from(0)?.chain(io::repeat(0).take(padding)))
    }

    /// The record goes first and unsigned: should this be interrupted, it tells the next run that
    /// what follows is ours. The signature goes last, so that only a whole seal has one.
    pub fn write_seal(
        &self,
        tree: &Tree,
        top: &Top,
        mut leaves: impl Read,
        message: &[u8],
        signature: &[u8],
    ) -> Result<()> {
        let block = |bytes: &[u8]| [bytes, &vec![0; BLOCK_SIZE as usize - bytes.len()]].concat();
        let mut file = self.from(self.data_size)?;
        let mut write = || {
            file.write_all(&block(message))?;
            file.sync_data()?;
            file.write_all(&block(&tree.superblock()))?;
            file.write_all(&top.upper_levels)?;
            io::copy(&mut io::BufReader::with_capacity(1 << 20, &mut leaves), &mut file)?;
            file.sync_data()?;
            file.write_all_at(signature, self.data_size + message.len() as u64)?;
            file.sync_data()
        };
        write()
            .context(format_args!("cannot write the seal of {}", self.name))
            .map_err(|error| error.advice("the file system in it is unharmed: seal it again"))
    }

    fn from(&self, offset: u64) -> Result<&File> {
        (&self.file).seek(SeekFrom::Start(offset)).context(format_args!("cannot seek in {}", self.name))?;
        Ok(&self.file)
    }
}
