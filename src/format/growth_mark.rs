//! A note of how large an ext4 was before it began to grow, kept until it has finished.
//!
//! The growth is journalled, but the kernel checks the group descriptors before it replays the
//! journal. A power cut that keeps the larger superblock and loses the new descriptors therefore
//! leaves a file system that does not mount. With its earlier superblock it does, and the replay then
//! puts both right.

use super::bytes::{Fields, put};
use super::reader::Reader;
use super::table::Patch;
use crate::error::Result;

/// ext4 leaves its first KiB to boot loaders, which take the first sector at most.
const MARK: u64 = 512;
const SUPERBLOCK: u64 = 1024;
/// The first half of a superblock, which has all of the geometry.
type Mark = [u8; 512];

const MAGIC: usize = 56;
const INCOMPATIBLE_FEATURES: usize = 96;
const NEEDS_RECOVERY: u8 = 4;
const UUID: usize = 104;
const CHECKSUM: usize = 1020;
static CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

pub fn is_marked(volume: &Reader) -> bool {
    let identity = |offset| volume.array(offset).map(|half: Mark| (half.le16(MAGIC), half.array::<16>(UUID)));
    identity(MARK).is_ok_and(|marked| marked.0 == 0xef53 && identity(SUPERBLOCK) == Ok(marked))
}

pub fn mark(volume: &Reader) -> Result<Patch> {
    let present: Mark = volume.array(MARK)?;
    if present != [0; 512] && present.le16(MAGIC) != 0xef53 {
        return Err(error!(Invalid, "its second sector is in use"));
    }
    Ok(Patch { offset: MARK, bytes: volume.bytes(SUPERBLOCK, size_of::<Mark>())? })
}

pub fn unmark() -> Patch {
    Patch { offset: MARK, bytes: vec![0; size_of::<Mark>()] }
}

/// The writes that give a marked volume its earlier geometry, and that take this back.
pub fn rewind(volume: &Reader) -> Result<[Patch; 2]> {
    let (earlier, present): (Mark, _) = (volume.array(MARK)?, volume.bytes(SUPERBLOCK, 1024)?);
    let mut rewound = present.clone();
    put(&mut rewound, 0, &earlier);
    // Without this flag the kernel would discard the journal.
    put(&mut rewound, INCOMPATIBLE_FEATURES, &[earlier.byte(INCOMPATIBLE_FEATURES) | NEEDS_RECOVERY]);
    let checksum = !CRC32C.checksum(rewound.get(..CHECKSUM).unwrap_or_default());
    put(&mut rewound, CHECKSUM, &checksum.to_le_bytes());
    Ok([rewound, present].map(|bytes| Patch { offset: SUPERBLOCK, bytes }))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::testing::tools::{Scratch, run};

    #[test]
    #[ignore = "needs mke2fs, resize2fs and dumpe2fs"]
    fn the_real_tools_take_a_rewound_superblock_and_overlook_the_mark() {
        let scratch = Scratch::new();
        run(&scratch, "mke2fs -qt ext4 -b 1024 image 4M");
        let image = std::fs::File::options().write(true).open(scratch.path("image")).unwrap();
        let apply = |patch: &Patch| image.write_all_at(&patch.bytes, patch.offset).unwrap();
        let volume = scratch.reader("image");
        assert!(!is_marked(&volume));
        apply(&mark(&volume).unwrap());
        run(&scratch, "resize2fs image 40M; e2fsck -fn image; test $(blkid -po value -s TYPE image) = ext4");
        assert!(is_marked(&volume));

        let [rewound, present] = rewind(&volume).unwrap();
        apply(&rewound);
        run(
            &scratch,
            "dumpe2fs -h image >facts; grep -x 'Block count: *4096' facts; grep needs_recovery facts",
        );
        apply(&present);
        apply(&unmark());
        run(&scratch, "e2fsck -fn image | grep /40960");
        assert!(!is_marked(&volume));
    }

    #[test]
    fn a_sector_that_is_in_use_is_never_taken() {
        let mut volume = vec![0; 4096];
        volume[1000] = 1;
        assert_eq!(mark(&Reader::of_bytes(volume)).unwrap_err().cause(), "its second sector is in use");
    }
}
