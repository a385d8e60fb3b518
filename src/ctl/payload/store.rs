//! Do the store, its hash tree and the root hash agree? Both files are unpacked side by side, once,
//! and neither is kept.

use std::io::{self, Read};

use super::manifest::{Artifact, Manifest};
use crate::ctl::host::output;
use crate::ctl::read::hash_tree;
use crate::error::{Context, Result};
use crate::format::hex;
use crate::format::reader::Reader;
use crate::format::seal::DIGEST_SIZE;
use crate::format::verity::{SUPERBLOCK_SIZE, Tree};

pub fn check(manifest: &Manifest) -> Result<()> {
    let (mut root, mut hashes) = (Unpacked::open(&manifest.root)?, Unpacked::open(&manifest.verity)?);
    compare(manifest, &mut root, &mut hashes)?;
    root.finish(&manifest.root)?;
    hashes.finish(&manifest.verity)
}

/// The sizes of the root and of its tree, without any padding. A manifest need not state them.
pub fn sizes(manifest: &Manifest) -> Result<[u64; 2]> {
    let tree = read_superblock(&mut Unpacked::open(&manifest.verity)?)?;
    Ok([tree.data_size(), if tree.data_blocks > 1 { tree.end(DIGEST_SIZE) } else { SUPERBLOCK_SIZE }])
}

/// Reads both as far as the root hash covers them.
pub fn compare(manifest: &Manifest, root: &mut Unpacked, hashes: &mut Unpacked) -> Result<()> {
    let (root_name, tree_name) = (root.name.clone(), hashes.name.clone());
    let tree = read_superblock(hashes)?;
    let upper_levels = hashes.next(hash_tree::upper_size(&tree)?)?;

    let progress = output::progress("hashing", tree.data_size());
    let mut block = 0;
    let top = hash_tree::compute(&tree, &root_name, &mut progress.wrap_read(root), |leaves| {
        let stored = hashes.next(leaves.len() as u64)?;
        for (ours, theirs) in leaves.chunks(DIGEST_SIZE).zip(stored.chunks(DIGEST_SIZE)) {
            if ours != theirs {
                return Err(error!(Invalid, "{root_name} does not match {tree_name} at block {block}"));
            }
            block += 1;
        }
        Ok(())
    })?;
    if top.upper_levels != upper_levels {
        return Err(error!(Invalid, "{tree_name}: the tree's upper levels do not match its leaves"));
    }
    if top.root_hash != manifest.root_hash {
        return Err(error!(Invalid, "{root_name} does not have the manifest's root_verity_hash")
            .seen(format!("manifest: {}", hex::encode(&manifest.root_hash)))
            .seen(format!("files:    {}", hex::encode(&top.root_hash))));
    }
    Ok(())
}

/// Leaves `hashes` at the start of the tree.
fn read_superblock(hashes: &mut Unpacked) -> Result<Tree> {
    let name = hashes.name.clone();
    let tree = Tree::from_superblock(&Reader::of_bytes(hashes.next(SUPERBLOCK_SIZE)?), 0);
    let tree = tree.map_err(|error| error.about(&name))?;
    let tree = tree.ok_or_else(|| error!(Invalid, "{name} does not start with a verity superblock"))?;
    if tree.algorithm != "sha256" {
        return Err(error!(Unsupported, "{name}: the tree uses {}, not sha256", tree.algorithm));
    }
    if tree.data_blocks > 1 {
        hashes.next(u64::from(tree.hash_block_size) - SUPERBLOCK_SIZE)?;
    }
    Ok(tree)
}

/// A file's contents as the updater will write them.
pub struct Unpacked {
    name: String,
    bytes: Box<dyn Read + Send>,
    position: u64,
}

impl Unpacked {
    pub fn new(name: String, bytes: impl Read + Send + 'static) -> Self {
        Self { name, bytes: Box::new(bytes), position: 0 }
    }

    pub fn open(artifact: &Artifact) -> Result<Self> {
        let (name, file) = (artifact.path.display().to_string(), artifact.open()?);
        if !name.to_ascii_lowercase().ends_with(".zst") {
            return Ok(Self::new(name, file));
        }
        let decoder = zstd::Decoder::new(file).context(format_args!("cannot unpack {name}"))?;
        Ok(Self::new(name, decoder))
    }

    pub fn next(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length.min(1 << 20) as usize);
        self.take(length).read_to_end(&mut bytes).context(format_args!("cannot unpack {}", self.name))?;
        if (bytes.len() as u64) < length {
            return Err(error!(Invalid, "{} ends too soon, after {} bytes", self.name, self.position));
        }
        Ok(bytes)
    }

    /// Reads on to the end, where zstd keeps its checksum.
    pub fn finish(mut self, artifact: &Artifact) -> Result<()> {
        let covered = self.position;
        if !hash_tree::all_zero(&mut self).context(format_args!("cannot unpack {}", self.name))? {
            return Err(error!(Invalid, "{}: the root hash covers no data past byte {covered}", self.name));
        }
        artifact.check_size("unpacked_size", artifact.unpacked_size, self.position)
    }
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.bytes.read(buffer).inspect(|&length| self.position += length as u64)
    }
}
