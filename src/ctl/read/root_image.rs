//! A file system image that is to get a verity tree.

use crate::error::Result;
use crate::format::digest::Algorithm;
use crate::format::reader::Reader;
use crate::format::seal::BLOCK_SIZE;
use crate::format::superblock::{self, Kind, Superblock};
use crate::format::verity::Tree;

/// Where erofs keeps the logarithm of its block size.
const EROFS_BLOCK_BITS: u64 = 1024 + 12;

/// With its size in bytes.
pub fn file_system(image: &Reader) -> Result<(Superblock, u64)> {
    const WANTED: &str = "give an erofs, ext4 or squashfs image: not a whole disk, nor a compressed file";
    let Some(superblock) = superblock::probe(image)? else {
        return Err(error!(Invalid, "no file system starts at its first byte").advice(WANTED));
    };
    let Some(size) = superblock.size else {
        return Err(error!(Unsupported, "{} cannot be sealed", superblock.kind.name()).advice(WANTED));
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

/// The shape of the tree over its first `data_size` bytes. It depends on nothing but the image.
pub fn tree(image: &Reader, superblock: &Superblock, data_size: u64) -> Result<Tree> {
    // The kernel mounts no file system whose blocks are smaller than its device's.
    let block_size = match (&superblock.ext4, superblock.kind) {
        (Some(ext4), _) => ext4.block_size,
        (_, Kind::Erofs) => 1 << u8::from_le_bytes(image.array(EROFS_BLOCK_BITS)?),
        _ => BLOCK_SIZE,
    };
    let block_size = block_size.min(BLOCK_SIZE);
    let mut head = image.bytes(0, image.size().min(BLOCK_SIZE) as usize)?;
    head.resize(BLOCK_SIZE as usize, 0);
    let tree = Tree {
        hash_type: 1,
        algorithm: "sha256".into(),
        data_block_size: block_size as u32,
        hash_block_size: BLOCK_SIZE as u32,
        data_blocks: data_size / block_size,
        salt: Algorithm::Sha256.digest(&[&head]),
        uuid: [0; 16],
        hash_start: 1,
    };
    tree.validate().map(|()| tree)
}
