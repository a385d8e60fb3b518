//! Computes a SHA-256 verity tree from a stream, on every core.
//!
//! The lowest level is nearly all of a tree, so it is handed on piece by piece. Only the levels
//! above it are kept: 64 KiB for each GiB of data.

use std::io::{self, Read, Seek, Write};
use std::sync::{Mutex, PoisonError};
use std::thread;

use tempfile::SpooledTempFile;

use crate::error::{Context, Result};
use crate::format::digest::Algorithm;
use crate::format::seal::DIGEST_SIZE;
use crate::format::verity::Tree;

/// What a thread reads at a time: small enough to be still in its cache when it is hashed.
const CHUNK_SIZE: usize = 256 << 10;
/// The leaves that are handed on at a time: a whole number of hash blocks of any size.
const BATCH_SIZE: usize = 1 << 20;
/// Enough for 4 TiB of data in the usual blocks.
const MAX_UPPER_SIZE: u64 = 260 << 20;
/// The leaves of 4 GiB. More than that goes to a temporary file.
const MAX_LEAVES_IN_MEMORY: usize = 32 << 20;

pub struct Top {
    /// The levels above the leaves, as they are stored: the highest first.
    pub upper_levels: Vec<u8>,
    pub root_hash: Vec<u8>,
}

/// The size of [`Top::upper_levels`]. The leaves follow them on the hash device.
pub fn upper_size(tree: &Tree) -> Result<u64> {
    let size = tree.levels(DIGEST_SIZE).iter().skip(1).sum::<u64>() * u64::from(tree.hash_block_size);
    if size > MAX_UPPER_SIZE {
        return Err(error!(Unsupported, "a tree over {} blocks is too large to compute", tree.data_blocks)
            .advice("the limit is 4 TiB in blocks of 4096 bytes: check that the image is not damaged"));
    }
    Ok(size)
}

/// Hashes the first `tree.data_size()` bytes of `data`, and gives `on_leaves` the lowest level in
/// order. `name` is for errors.
pub fn compute(
    tree: &Tree,
    name: &str,
    data: &mut (dyn Read + Send),
    mut on_leaves: impl FnMut(&[u8]) -> Result<()>,
) -> Result<Top> {
    upper_size(tree).map_err(|error| error.about(name))?;
    let block_size = tree.hash_block_size as usize;
    let digests_of = |level: &[u8]| -> Vec<u8> {
        level.chunks(block_size).flat_map(|block| tree.digest(Algorithm::Sha256, block)).collect()
    };
    let pad = |level: &mut Vec<u8>| level.resize(level.len().next_multiple_of(block_size), 0);

    let mut level = Vec::new();
    let mut left = tree.data_blocks * DIGEST_SIZE as u64;
    while left > 0 {
        let mut leaves = vec![0; left.min(BATCH_SIZE as u64) as usize];
        left -= leaves.len() as u64;
        match hash_blocks(tree, data, &mut leaves) {
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                let size = tree.data_size();
                return Err(error!(Invalid, "{name} ends before the {size} bytes that its tree covers")
                    .advice("it is cut short: copy or build it again"));
            }
            other => other.context(format_args!("cannot read {name}"))?,
        }
        if tree.data_blocks == 1 {
            return Ok(Top { upper_levels: Vec::new(), root_hash: leaves });
        }
        pad(&mut leaves);
        level.extend(digests_of(&leaves));
        on_leaves(&leaves)?;
    }
    let mut upper_levels = Vec::new();
    while level.len() > DIGEST_SIZE {
        pad(&mut level);
        let above = digests_of(&level);
        level.append(&mut upper_levels);
        (upper_levels, level) = (level, above);
    }
    Ok(Top { upper_levels, root_hash: level })
}

/// For a new tree, which gets its UUID from its root hash. Gives the leaves too, ready to be read.
pub fn make(tree: &mut Tree, name: &str, data: &mut (dyn Read + Send)) -> Result<(Top, SpooledTempFile)> {
    const SPOOLING: &str = "cannot keep the tree in the temporary directory";
    let mut leaves = tempfile::spooled_tempfile(MAX_LEAVES_IN_MEMORY);
    let top = compute(tree, name, data, |more| leaves.write_all(more).context(SPOOLING))?;
    leaves.rewind().context(SPOOLING)?;
    tree.uuid = top.root_hash.first_chunk().copied().unwrap_or_default();
    Ok((top, leaves))
}

/// Fills `digests` with those of the next data blocks.
fn hash_blocks(tree: &Tree, data: &mut (dyn Read + Send), digests: &mut [u8]) -> io::Result<()> {
    let block_size = tree.data_block_size as usize;
    let places = digests.chunks_mut(CHUNK_SIZE.div_ceil(block_size) * DIGEST_SIZE);
    // One lock over both, so that the nth chunk read is hashed into the nth place.
    let queue = Mutex::new((data, places));
    let work = || {
        let mut chunk = Vec::new();
        loop {
            let mut queue = queue.lock().unwrap_or_else(PoisonError::into_inner);
            let (data, places) = &mut *queue;
            let Some(place) = places.next() else { return Ok(()) };
            chunk.resize(place.len() / DIGEST_SIZE * block_size, 0);
            data.read_exact(&mut chunk)?;
            drop(queue);
            for (block, digest) in chunk.chunks(block_size).zip(place.chunks_mut(DIGEST_SIZE)) {
                digest.copy_from_slice(&tree.digest(Algorithm::Sha256, block));
            }
        }
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        // Where a thread is refused, the others do its share.
        let others: Vec<_> =
            (1..cores).flat_map(|_| thread::Builder::new().spawn_scoped(scope, work)).collect();
        others.into_iter().fold(work(), |outcome, other| {
            outcome.and(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    })
}

/// Reads `bytes` to their end: is there nothing but padding?
pub fn all_zero(bytes: impl Read) -> io::Result<bool> {
    let stray = io::BufReader::new(bytes).bytes().find(|byte| !matches!(byte, Ok(0)));
    Ok(stray.transpose()?.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The definition, on one thread and all in memory: the stored tree and the root hash.
    fn plainly(tree: &Tree, data: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let hash = |bytes: &[u8]| -> Vec<u8> {
            bytes.chunks(512).flat_map(|block| tree.digest(Algorithm::Sha256, block)).collect()
        };
        let (mut stored, mut level) = (Vec::new(), hash(data));
        for blocks in tree.levels(DIGEST_SIZE) {
            level.resize(blocks as usize * 512, 0);
            stored = [level.clone(), stored].concat();
            level = hash(&level);
        }
        (stored, level)
    }

    #[test]
    fn agrees_with_the_definition_at_every_boundary() {
        for data_blocks in [1, 2, 16, 17, 256, 257, 513, (BATCH_SIZE / DIGEST_SIZE) as u64 + 1] {
            let tree = Tree {
                hash_type: 1,
                algorithm: "sha256".into(),
                data_block_size: 512,
                hash_block_size: 512,
                data_blocks,
                salt: vec![1, 2],
                uuid: [0; 16],
                hash_start: 1,
            };
            let blocks: Vec<_> = (0..data_blocks).map(|number| number.to_le_bytes().repeat(64)).collect();
            let (data, mut leaves) = (blocks.concat(), Vec::new());
            let top = compute(&tree, "data", &mut &data[..], |more| {
                leaves.extend(more);
                Ok(())
            });
            let Top { upper_levels, root_hash } = top.unwrap();
            assert_eq!(upper_levels.len() as u64, upper_size(&tree).unwrap());
            assert!(([upper_levels, leaves].concat(), root_hash) == plainly(&tree, &data), "{data_blocks}");
        }
    }
}
