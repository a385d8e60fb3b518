//! The image being sealed. Nothing before the end of its file system is ever written, and it never
//! gets shorter.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use crate::ctl::read::hash_tree::{self, Top};
use crate::error::{Context, Result};
use crate::format::digest::Algorithm;
use crate::format::reader::Reader;
use crate::format::seal::{self, BLOCK_SIZE, DIGEST_SIZE};
use crate::format::superblock::{self, Kind, Superblock};
use crate::format::verity::Tree;

/// Where erofs keeps the logarithm of its block size.
const EROFS_BLOCK_BITS: u64 = 1024 + 12;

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
        let (superblock, size) = file_system(&reader).map_err(|error| error.about(&name))?;
        Ok(Self { name, file, reader, superblock, data_size: seal::offset(size) })
    }

    pub fn is_at(&self, path: &Path) -> bool {
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|file| (file.dev(), file.ino()));
        identity(fs::metadata(path)) == identity(self.file.metadata())
    }

    /// The shape of this image's tree. It depends on nothing but the image.
    pub fn plan_tree(&self) -> Result<Tree> {
        // The kernel mounts no file system whose blocks are smaller than its device's.
        let block_size = match (&self.superblock.ext4, self.superblock.kind) {
            (Some(ext4), _) => ext4.block_size,
            (_, Kind::Erofs) => 1 << u8::from_le_bytes(self.reader.array(EROFS_BLOCK_BITS)?),
            _ => BLOCK_SIZE,
        };
        let block_size = block_size.min(BLOCK_SIZE);
        let mut head = [0; BLOCK_SIZE as usize];
        self.data()?.read_exact(&mut head).context(format_args!("cannot read {}", self.name))?;
        let tree = Tree {
            hash_type: 1,
            algorithm: "sha256".into(),
            data_block_size: block_size as u32,
            hash_block_size: BLOCK_SIZE as u32,
            data_blocks: self.data_size / block_size,
            salt: Algorithm::Sha256.digest(&[&head]),
            uuid: [0; 16],
            hash_start: self.data_size / BLOCK_SIZE + 2,
        };
        tree.validate().map_err(|error| error.about(&self.name))?;
        Ok(tree)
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
        mut leaves: impl Read + Seek,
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
            leaves.rewind()?;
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

fn file_system(image: &Reader) -> Result<(Superblock, u64)> {
    const SEALABLE: &str = "give an erofs, ext4 or squashfs image: not a whole disk, nor a compressed file";
    let Some(superblock) = superblock::probe(image)? else {
        return Err(error!(Invalid, "no file system starts at its first byte").advice(SEALABLE));
    };
    let Some(size) = superblock.size else {
        return Err(error!(Unsupported, "{} cannot be sealed", superblock.kind.name()).advice(SEALABLE));
    };
    if size > image.size() {
        return Err(error!(Invalid, "its file system has {size} bytes, but only {} are there", image.size())
            .advice("the image is cut short: copy or build it again"));
    }
    if superblock.ext4.as_ref().is_some_and(|ext4| ext4.dirty_journal) {
        return Err(error!(Invalid, "its journal needs replaying, which a sealed image cannot do")
            .advice("unmount it, or run e2fsck on it"));
    }
    Ok((superblock, size))
}
