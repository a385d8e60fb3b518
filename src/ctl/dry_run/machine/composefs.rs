//! What an image of the disk shows of a composefs. Its files are taken to be those of the checkout beside it.

use super::contents::Contents;
use crate::ctl::read::file_system::LargeFiles;
use crate::error::Result;
use crate::format::bytes::{Fields, put};
use crate::format::digest::Algorithm;
use crate::format::reader::Reader;
use crate::format::superblock::{self, Kind};
use crate::plan::Composefs;

/// Ample, since it holds no file's contents.
const MAX_IMAGE_SIZE: u64 = 256 << 20;
const BLOCK_SIZE: usize = 4096;

/// Fails in the order in which the boot would. `physical` is the volume that `sysroot` is on.
pub fn check(wanted: &Composefs, sysroot: &Contents, physical: Option<&Reader>) -> Result<()> {
    if wanted.requires_verity && physical.is_some_and(is_ext4_without_verity) {
        return Err(wanted.lacking_verity());
    }
    if !sysroot.knows(&wanted.image.path) {
        return Ok(());
    }
    let image = sysroot.start(&wanted.image.path, wanted.digest.map_or(12, |_| MAX_IMAGE_SIZE))?;
    wanted.check_digest(&fs_verity_digest(&image))?;
    wanted.image_options(&image).map(drop)
}

fn is_ext4_without_verity(volume: &Reader) -> bool {
    const READ_ONLY_FEATURES: u64 = 1024 + 0x64;
    const VERITY: u32 = 0x8000;
    matches!(superblock::probe(volume), Ok(Some(found)) if found.kind == Kind::Ext4)
        && volume.array::<4>(READ_ONLY_FEATURES).is_ok_and(|features| features.le32(0) & VERITY == 0)
}

/// With SHA-256, blocks of 4096 bytes and no salt, as composefs has it.
fn fs_verity_digest(file: &[u8]) -> Vec<u8> {
    let level_above = |level: &[u8]| -> Vec<u8> {
        let hash = |block: &[u8]| Algorithm::Sha256.digest(&[block, &vec![0; BLOCK_SIZE - block.len()]]);
        level.chunks(BLOCK_SIZE).flat_map(hash).collect()
    };
    let mut level = level_above(file);
    while level.len() > 32 {
        level = level_above(&level);
    }
    // Its version, the hash's number and the block size's exponent; the file's size; the root hash.
    let mut descriptor = [0; 256];
    put(&mut descriptor, 0, &[1, 1, 12]);
    put(&mut descriptor, 8, &(file.len() as u64).to_le_bytes());
    put(&mut descriptor, 16, &level);
    Algorithm::Sha256.digest(&[&descriptor])
}
