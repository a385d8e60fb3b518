//! Telling contents from the noise that plain dm-crypt gives under a wrong key.

use super::blank;
use super::reader::Reader;
use super::superblock::{Kind, Superblock};
use crate::error::{Error, Result};

pub const ADVICE: &str =
    "check the key, and cipher=, size=, hash=, offset=, skip= and sector-size= in crypttab";

/// Whether a volume with no partition table, in which this superblock is `found`, cannot be noise.
pub fn is_ruled_out(volume: &Reader, found: Option<&Superblock>) -> Result<bool> {
    Ok(match found {
        // In CBC mode a wrong IV spoils only the start of each sector, and leaves ext4's magic number.
        Some(found) if found.ext4.as_ref().is_some_and(|state| state.is_impossible) => false,
        // A mount or a check would write to these. One that is being made has nothing to lose.
        Some(found) if matches!(found.kind, Kind::Ext4 | Kind::F2fs | Kind::Xfs | Kind::Btrfs) => {
            decrypts_whole_blocks(volume)? || blank::is_marked(volume)
        }
        Some(_) => true,
        None => {
            blank::is_claimed(volume)
                || blank::is_marked(volume)
                || blank::has_blank_start(volume) == Ok(true)
        }
    })
}

/// A wrong `sector-size=` spoils the same sectors of every block, and may spare the superblock. So each of a block's
/// eight sectors must start with more zeros than noise has, in some block of the file system's first metadata.
fn decrypts_whole_blocks(volume: &Reader) -> Result<bool> {
    const DEPTH: u64 = 4 << 20;
    // Noise has 6 zeros in 16 bytes once in 35 billion tries.
    let is_orderly = |sector: &[u8]| sector.iter().take(16).filter(|&&byte| byte == 0).count() >= 6;
    let mut is_seen = [false; 8];
    for offset in (0..DEPTH).step_by(4096).take_while(|&offset| volume.holds(offset, 4096)) {
        let block = volume.array::<4096>(offset)?;
        is_seen.iter_mut().zip(block.chunks(512)).for_each(|(seen, sector)| *seen |= is_orderly(sector));
        if is_seen == [true; 8] {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The same for the whole of a mapping.
#[cfg(feature = "luks")]
pub fn shows_contents(volume: &Reader, sector_size: u32) -> bool {
    matches!(super::table::Table::read_inner(volume, sector_size), Ok(Some(_)))
        || super::superblock::probe(volume).and_then(|found| is_ruled_out(volume, found.as_ref())) == Ok(true)
}

pub fn error() -> Error {
    error!(Invalid, "it decrypts to nothing that we know, so the key or an option may be wrong")
        .advice(ADVICE)
}

#[cfg(feature = "luks")]
pub fn wrong_passphrase() -> Error {
    error!(WrongKey, "wrong key: it decrypts to nothing that we know").advice(ADVICE)
}
