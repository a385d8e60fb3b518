//! The copy of an ext4's superblock in its second group, from which e2fsck can restore the first.

use super::reader::Reader;
use super::superblock::{self, Kind, Superblock};
use super::{blank, remains};
use crate::error::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backup {
    pub block: u64,
    pub block_size: u64,
    pub superblock: Superblock,
}

/// Only where the first is beyond use, and nothing suggests that the copy is an earlier file system's.
pub fn in_place_of(volume: &Reader, first: Option<&Superblock>) -> Result<Option<Backup>> {
    let is_usable = |it: &Superblock| {
        it.size.is_some_and(|size| size <= volume.size())
            && it.ext4.as_ref().is_some_and(|state| !state.is_impossible)
    };
    let is_needed = match first {
        Some(first) => first.kind == Kind::Ext4 && !is_usable(first),
        // Another file system would have something there, and whoever wipes one takes more than that.
        None => {
            volume.holds(0, 4096)
                && remains::is_erased(&volume.array::<4096>(0)?)
                && !blank::has_blank_start(volume)?
                && remains::find(volume)?.is_some_and(|it| it.owner == remains::Owner::Volume(Kind::Ext4))
        }
    };
    for (block, block_size) in [(32768, 4096), (16384, 2048), (8193, 1024)].into_iter().filter(|_| is_needed)
    {
        let Ok(bytes) = volume.array::<1024>(block * block_size) else { continue };
        let fits = |copy: &Superblock| {
            is_usable(copy)
                && copy.least_read == Some(block_size)
                && first.is_none_or(|first| first.uuid == copy.uuid)
        };
        if let Some(superblock) = superblock::ext4(&bytes).filter(fits) {
            return Ok(Some(Backup { block, block_size, superblock }));
        }
    }
    Ok(None)
}
