//! Whether a volume is so plainly unused that formatting it can lose nothing.

use super::bytes::Fields;
use super::reader::Reader;
use super::table::Patch;
use crate::error::Result;

const MIB: u64 = 1 << 20;
/// Where ext4 keeps its first spare superblock, for blocks of 1, 2 and 4 KiB.
const SPARE_SUPERBLOCKS: [u64; 3] = [8 * MIB + 1024, 32 * MIB, 128 * MIB];
/// Lies on the volume while we format it, so that a power cut does not leave it looking used.
const MARK: &[u8; 32] = b"slotinit is formatting this disk";

/// Its first MiB is zeros or erased flash, and no ext4 that lost only its start lies behind.
pub fn is_blank(volume: &Reader) -> Result<bool> {
    for offset in (0..volume.size().min(MIB) / 4096).map(|block| block * 4096) {
        let block: [u8; 4096] = volume.array(offset)?;
        if block != [0; 4096] && block != [0xff; 4096] {
            return Ok(false);
        }
    }
    for offset in SPARE_SUPERBLOCKS.into_iter().filter(|&offset| volume.holds(offset, 64)) {
        if volume.array::<64>(offset)?.le16(56) == 0xef53 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// mke2fs wipes both ends of a volume, but writes nothing here.
fn mark_offset(volume: &Reader) -> u64 {
    (volume.size() - volume.size() % 4096).saturating_sub(MIB / 2)
}

pub fn is_marked(volume: &Reader) -> bool {
    volume.array(mark_offset(volume)).is_ok_and(|found| found == *MARK)
}

pub fn mark(volume: &Reader) -> Patch {
    Patch { offset: mark_offset(volume), bytes: MARK.into() }
}

pub fn unmark(volume: &Reader) -> Patch {
    Patch { offset: mark_offset(volume), bytes: vec![0; MARK.len()] }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_byte_or_a_spare_superblock_means_used() {
        let blank = |fill: u8, offset: usize, bytes: &[u8]| {
            let mut volume = vec![fill; 9 << 20];
            volume[offset..][..bytes.len()].copy_from_slice(bytes);
            is_blank(&Reader::of_bytes(volume)).unwrap()
        };
        assert!(blank(0, 0, b"") && blank(0xff, 0, b""));
        assert!(!blank(0, (1 << 20) - 1, b"x"));
        assert!(!blank(0, (8 << 20) + 1024 + 56, b"\x53\xef"));
    }
}
