//! `--verify`: every block against its hash tree, as the kernel would when it came to read it.

use super::volumes::Volumes;
use crate::ctl::host::output;
use crate::error::Result;
use crate::format::digest::Algorithm;
use crate::format::hex;
use crate::format::reader::Reader;
use crate::format::verity::Tree;
use crate::plan::Mapping;

/// False where we cannot compute its digests.
pub fn verify(mapping: &Mapping, volumes: &Volumes) -> Result<bool> {
    let Some((tree, [data_name, hashes_name])) = mapping.segments.first().and_then(|(_, table)| parse(table))
    else {
        return Ok(false);
    };
    let (Some(algorithm), Some(data), Some(hashes)) =
        (Algorithm::named(&tree.algorithm), volumes.reader(data_name), volumes.reader(hashes_name))
    else {
        return Ok(false);
    };
    let progress = output::progress("verifying", tree.data_size());
    let (digest_size, hash_block) = (algorithm.digest(&[]).len(), u64::from(tree.hash_block_size));
    let per_block = 1 << (hash_block / digest_size as u64).max(2).ilog2();
    let stride = if tree.hash_type == 0 { digest_size } else { (hash_block / per_block) as usize };

    // From the data up. The top block is known to give the root hash.
    let (mut below, mut block_size): (Reader, u64) =
        (data.slice(0, tree.data_size()), tree.data_block_size.into());
    let (mut end, mut name) = (tree.end(digest_size), data_name);
    for blocks in tree.levels(digest_size) {
        end -= blocks * hash_block;
        let level = hashes.slice(end, blocks * hash_block);
        for index in 0..blocks {
            let stored = level.bytes(index * hash_block, hash_block as usize)?;
            let covered = below.slice(index * per_block * block_size, per_block * block_size);
            for (place, expected) in (0..covered.size() / block_size).zip(stored.chunks(stride)) {
                if !expected.starts_with(
                    &tree.digest(algorithm, &covered.bytes(place * block_size, block_size as usize)?),
                ) {
                    let number = index * per_block + place;
                    return Err(error!(Invalid, "block {number} of {name} does not match its hash tree")
                        .seen("the kernel would stop the system when it read that")
                        .advice("write the image and its tree again"));
                }
            }
            progress.inc(covered.size());
        }
        (below, block_size, name) = (level, hash_block, "a level of the tree");
    }
    Ok(true)
}

/// With its data and hash devices.
fn parse(table: &str) -> Option<(Tree, [&str; 2])> {
    let [hash_type, data, hashes, data_block, hash_block, blocks, start, algorithm, _, salt, ..] =
        *Vec::from_iter(table.split(' '))
    else {
        return None;
    };
    let tree = Tree {
        hash_type: hash_type.parse().ok()?,
        algorithm: algorithm.into(),
        data_block_size: data_block.parse().ok()?,
        hash_block_size: hash_block.parse().ok()?,
        data_blocks: blocks.parse().ok()?,
        salt: hex::decode(salt).unwrap_or_default(),
        uuid: [0; 16],
        hash_start: start.parse().ok()?,
    };
    Some((tree, [data, hashes]))
}
