//! What is left of a file system or a volume that has lost its start.
//!
//! Reading all of a card would take hours, so this reads its first 6 MiB and then single pages where
//! the formats keep their copies. Noise is no sign of use: it is what a new LUKS volume holds.

use super::bytes::Fields;
use super::reader::Reader;
use super::superblock::{self, Kind};
use crate::error::Result;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const PAGE: u64 = 4 * KIB;
/// Read in full. It holds f2fs's checkpoints, LUKS2's second header, the first trees of a btrfs and
/// the first inodes of an ext4.
pub const HEAD: u64 = 6 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Volume(Kind),
    PartitionTable,
}

/// A structure that shows the volume to have been in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remains {
    pub owner: Owner,
    pub offset: u64,
}

/// Zeros, or erased flash.
pub fn is_erased(page: &[u8]) -> bool {
    page == [0; PAGE as usize] || page == [0xff; PAGE as usize]
}

/// Reads 15 MiB at most where the volume is erased, and 35 MiB where it is not.
pub fn find(volume: &Reader) -> Result<Option<Remains>> {
    let mut search = Search { volume, has_contents: false };
    let size = volume.size();
    let found = search.among((0..HEAD).step_by(PAGE as usize).chain(usual_places(size)))?;
    // An ext4 that still has a file has left some of its inodes in the head.
    if found.is_none() && search.has_contents { search.among(odd_ext4_groups()) } else { Ok(found) }
}

struct Search<'a> {
    volume: &'a Reader,
    has_contents: bool,
}

impl Search<'_> {
    fn among(&mut self, places: impl Iterator<Item = u64>) -> Result<Option<Remains>> {
        for start in places.filter(|&start| self.volume.holds(start, PAGE)) {
            let page: [u8; PAGE as usize] = self.volume.array(start)?;
            if is_erased(&page) {
                continue;
            }
            self.has_contents = true;
            for within in (0..page.len()).step_by(512) {
                let offset = start + within as u64;
                if let Some(owner) = owner(page.get(within..).unwrap_or_default(), offset) {
                    return Ok(Some(Remains { owner, offset }));
                }
            }
        }
        Ok(None)
    }
}

/// Where the tools put copies unless they are told otherwise. Some lie past the end.
fn usual_places(size: u64) -> impl Iterator<Item = u64> {
    // A file system may be smaller than its volume, and is then of a round size, as is its first
    // copy's place. The steps widen as they go, to 64 for each doubling.
    let step = |offset: &u64| {
        offset.checked_add(if *offset < 512 * MIB { MIB / 2 } else { 1 << (offset.ilog2() - 6) })
    };
    let round = std::iter::successors(Some(HEAD), step).take_while(move |&offset| offset < size.min(1 << 40));

    // ext4 has a copy in each group that is a power of 3, 5 or 7, or else in its last.
    let ext4 = (0..=6).flat_map(move |shift| {
        let group = (KIB << shift) * ((8 * KIB) << shift).min(65528);
        let powers = [3, 5, 7].into_iter().flat_map(|base: u64| (0..10).map(move |power| base.pow(power)));
        powers.chain([(size / group).saturating_sub(1), size / group]).map(move |number| number * group)
    });

    // xfs divides its volume into equal groups of 1 TiB at most, and starts each with a copy.
    let xfs = (2..=32).flat_map(move |count| {
        let group = (size / PAGE).div_ceil(count).min((1 << 28) - 1) * PAGE;
        [group, (count - 1) * group]
    });

    // LVM's second metadata area starts on a whole MiB, and GPT's second header is in the last sector.
    let end = (0..64).map(move |back| (size / MIB).saturating_sub(back) * MIB);
    round.chain(ext4).chain(xfs).chain(end).chain([(size - size % 512).saturating_sub(PAGE)])
}

/// Wherever else ext4's second group can start: at a multiple of 8 blocks of 1, 2 or 4 KiB.
fn odd_ext4_groups() -> impl Iterator<Item = u64> {
    [(HEAD, 8 * MIB, 8 << 10), (8 * MIB, 32 * MIB, 16 << 10), (32 * MIB, 128 * MIB, 32 << 10)]
        .into_iter()
        .flat_map(|(start, end, step)| (start..end).step_by(step))
}

/// Whose structure `bytes` start with, given that they lie at `offset`. Each test takes enough bits
/// that noise does not pass it.
fn owner(bytes: &[u8], offset: u64) -> Option<Owner> {
    let kind = if is_ext4(bytes) {
        Kind::Ext4
    } else if is_btrfs(bytes, offset) {
        Kind::Btrfs
    } else if is_xfs(bytes) {
        Kind::Xfs
    } else if is_f2fs(bytes) {
        Kind::F2fs
    } else if is_vfat(bytes) {
        Kind::Vfat
    } else if is_ubifs(bytes) {
        Kind::Ubifs
    } else if bytes.starts_with(b"SKUL\xba\xbe") {
        Kind::Luks
    } else if &bytes.array(4) == b" LVM2 x[5A%r0N*>" {
        Kind::Lvm
    } else if is_gpt(bytes, offset) {
        return Some(Owner::PartitionTable);
    } else if offset.is_multiple_of(MIB) {
        // A partition or a logical volume, whose table is lost.
        superblock::of_head(bytes)?.kind
    } else {
        return None;
    };
    Some(Owner::Volume(kind))
}

/// One with a single group has no second superblock, but its journal and its files may be whole.
fn is_ext4(bytes: &[u8]) -> bool {
    let is_superblock = bytes.le16(56) == 0xef53 && bytes.le32(24) <= 6 && bytes.le32(76) <= 1;
    let is_journal = bytes.be32(0) == 0xc03b_3998 && (1..=5).contains(&bytes.be32(4));
    let is_inode = bytes.le16(40) == 0xf30a && bytes.le16(42) <= 4 && bytes.le32(44) & !0x7_0000 == 4;
    let is_directory =
        &bytes.array(4) == b"\x0c\0\x01" && &bytes.array(8) == b".\0\0\0" && &bytes.array(20) == b"..";
    is_superblock || is_journal || is_inode || is_directory
}

/// One of under 64 MiB has no mirror, so a tree's block counts too. Not those of generation 1, which
/// mkfs.btrfs writes before any superblock.
fn is_btrfs(bytes: &[u8], offset: u64) -> bool {
    const WRITTEN: u64 = 1 << 56 | 1;
    let is_tree = bytes.le64(56) == WRITTEN && bytes.le64(48).is_multiple_of(PAGE) && bytes.le64(80) > 1;
    &bytes.array(64) == b"_BHRfS_M" || (is_tree && offset < HEAD)
}

fn is_xfs(bytes: &[u8]) -> bool {
    let is_superblock = bytes.starts_with(b"XFSB") && bytes.be32(4).is_power_of_two();
    let is_inode = bytes.starts_with(b"IN") && matches!(bytes.byte(4), 2 | 3) && bytes.be32(96) == u32::MAX;
    is_superblock || is_inode
}

/// The second superblock, or a checkpoint, which has no magic.
fn is_f2fs(bytes: &[u8]) -> bool {
    let is_superblock = bytes.le32(0) == 0xf2f5_2010 && matches!(bytes.le32(16), 12 | 14);
    let (blocks, first_summary) = (bytes.le32(136), bytes.le32(140));
    let is_checkpoint = matches!(bytes.le32(164), 192 | 4092 | 16380)
        && blocks <= 512
        && (1..blocks).contains(&first_summary)
        && bytes.le64(16) <= bytes.le64(8);
    is_superblock || is_checkpoint
}

/// FAT32's second boot sector or second table, or a directory.
fn is_vfat(bytes: &[u8]) -> bool {
    (&bytes.array(82) == b"FAT32   " && bytes.le16(510) == 0xaa55)
        || bytes.starts_with(b"\xf8\xff\xff\x0f\xff\xff\xff")
        || (bytes.starts_with(b".          ") && &bytes.array(32) == b"..         ")
}

/// Any node. An erase block, which starts with one, need not be a whole number of sectors.
fn is_ubifs(bytes: &[u8]) -> bool {
    let is_node = |node: &[u8; 64]| node.le32(0) == 0x0610_1831 && node.byte(20) < 16 && node.le16(22) == 0;
    bytes.as_chunks().0.iter().take(8).any(is_node)
}

/// A header knows its own place. One that the disk around us left here, before it grew, gives another.
fn is_gpt(bytes: &[u8], offset: u64) -> bool {
    bytes.starts_with(b"EFI PART") && [512, 4096].into_iter().any(|sector| bytes.le64(24) == offset / sector)
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;
    use crate::format::reader::Source;
    use crate::testing::tools::{Scratch, run};

    /// A volume whose first bytes read as `fill`.
    struct Lost {
        volume: Reader,
        length: u64,
        fill: u8,
    }

    impl Source for Lost {
        fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            self.volume.fill(offset, buffer).unwrap();
            let lost = self.length.saturating_sub(offset).min(buffer.len() as u64);
            buffer[..lost as usize].fill(self.fill);
            Ok(())
        }
    }

    #[test]
    #[ignore = "needs the mkfs of ext4, btrfs, xfs, f2fs, vfat and UBIFS, cryptsetup and sgdisk"]
    fn finds_what_the_real_tools_leave_behind_a_lost_start() {
        let ext4 = |options: &str| format!("mke2fs -qFt ext4 -d tree {options} image");
        let luks = "cryptsetup luksFormat -q --disable-locks -d tree/file --pbkdf pbkdf2 --pbkdf-force-iterations 1000";
        let of = Owner::Volume;
        // Its size in MiB, how it is made, and the MiB that it may lose.
        let cases: [(u64, String, &[u64], Owner); 24] = [
            (16, format!("mkdir $(seq -f tree/%g 500); {}", ext4("-b 4096")), &[1], of(Kind::Ext4)),
            (12, ext4("-b 1024"), &[1], of(Kind::Ext4)),
            (64, ext4("-b 1024"), &[1, 9, 50], of(Kind::Ext4)),
            (200, ext4("-b 2048"), &[1, 33, 100], of(Kind::Ext4)),
            (4000, ext4("-b 4096"), &[1, 129, 3000], of(Kind::Ext4)),
            (4000, ext4("-b 16384"), &[1, 1500], of(Kind::Ext4)),
            (100, ext4("-b 4096 -g 4096"), &[1, 20], of(Kind::Ext4)),
            (90, ext4("-b 4096 -g 12344 -O ^has_journal,^extent,^64bit"), &[1], of(Kind::Ext4)),
            (5000, ext4("-b 4096 -O bigalloc"), &[1, 500], of(Kind::Ext4)),
            (3000, ext4("-b 4096 -O sparse_super2"), &[1, 200], of(Kind::Ext4)),
            (32, "mkfs.btrfs --mixed image".into(), &[1, 2], of(Kind::Btrfs)),
            (128, "mkfs.btrfs image".into(), &[1, 63], of(Kind::Btrfs)),
            (333, "mkfs.xfs image".into(), &[1, 100], of(Kind::Xfs)),
            (7777, "mkfs.xfs image".into(), &[1, 4000], of(Kind::Xfs)),
            (7777, "mkfs.xfs -d agcount=7 image".into(), &[1], of(Kind::Xfs)),
            (64, "mkfs.f2fs image".into(), &[1, 3], of(Kind::F2fs)),
            (1000, "mkfs.f2fs -i -s 8 image".into(), &[1], of(Kind::F2fs)),
            (2000, "mkfs.vfat -F 32 image".into(), &[1], of(Kind::Vfat)),
            (0, "mkfs.ubifs -r tree -m 2048 -e 126976 -c 200 image".into(), &[1], of(Kind::Ubifs)),
            (0, "mkfs.ubifs -r tree -m 1 -e 130944 -c 200 image".into(), &[1], of(Kind::Ubifs)),
            (32, format!("{luks} --luks2-metadata-size 4M image"), &[1, 3], of(Kind::Luks)),
            (77, "sgdisk -n 1:0:0 image".into(), &[1, 76], Owner::PartitionTable),
            (
                9,
                "mkfs.erofs inner tree; dd if=inner of=image bs=1M seek=1 conv=notrunc".into(),
                &[1],
                of(Kind::Erofs),
            ),
            (
                9,
                "mksquashfs tree inner; dd if=inner of=image bs=1M seek=4 conv=notrunc".into(),
                &[1],
                of(Kind::Squashfs),
            ),
        ];
        for (mebibytes, make, losses, owner) in cases {
            let scratch = Scratch::new();
            run(
                &scratch,
                &format!("mkdir tree; seq 300000 >tree/file; truncate -s {mebibytes}M image; {make}"),
            );
            let finds = |loss: u64, fill| {
                let volume = scratch.reader("image");
                let size = volume.size();
                find(&Reader::new(Lost { volume, length: loss * MIB, fill }, size))
                    .unwrap()
                    .map(|it| it.owner)
            };
            for &loss in losses {
                assert_eq!([finds(loss, 0), finds(loss, 0xff)], [Some(owner); 2], "{make}, less {loss} MiB");
            }
            // These go by the size of the volume.
            if mebibytes != 7777 && owner != Owner::PartitionTable {
                run(&scratch, "truncate -s +1001M image");
                assert_eq!(finds(1, 0), Some(owner), "{make}, in a larger volume");
            }
        }
    }

    /// Zeros or noise, with a count of the bytes read.
    struct Unused {
        is_noise: bool,
        read: Arc<AtomicU64>,
    }

    impl Source for Unused {
        fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            self.read.fetch_add(buffer.len() as u64, Ordering::Relaxed);
            let mut state = (offset + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) * u64::from(self.is_noise);
            for word in buffer.as_chunks_mut().0 {
                state ^= state << 13;
                state ^= state >> 7;
                state ^= state << 17;
                *word = state.to_le_bytes();
            }
            Ok(())
        }
    }

    #[test]
    fn zeros_and_noise_hold_nothing_and_cost_little_at_any_size() {
        for size in [0, 511, 4097, 32 << 30, u64::MAX] {
            for (is_noise, limit) in [(false, 15 * MIB), (true, 35 * MIB)] {
                let read = Arc::new(AtomicU64::new(0));
                assert_eq!(find(&Reader::new(Unused { is_noise, read: read.clone() }, size)), Ok(None));
                assert!(read.load(Ordering::Relaxed) <= limit, "{read:?} bytes of {size}");
            }
        }
    }

    #[test]
    fn the_old_end_of_the_disks_own_table_is_not_the_volumes() {
        let with_header_of = |sector: u64| {
            let mut volume = vec![0; 2 << 20];
            volume[(2 << 20) - 512..][..32]
                .copy_from_slice(&[&b"EFI PART"[..], &[0; 16], &sector.to_le_bytes()].concat());
            find(&Reader::of_bytes(volume)).unwrap().map(|found| found.owner)
        };
        assert_eq!([with_header_of(4095), with_header_of(2048 + 4095)], [Some(Owner::PartitionTable), None]);
    }
}
