//! What a volume holds, from its first block: a file system, or a container to open.

use super::bytes::Fields;
use super::reader::Reader;
use super::{hex, verity};
use crate::error::Result;

const HEAD_SIZE: usize = 4096;
/// Where ext4, erofs and f2fs keep their superblocks.
const SECOND_KIB: usize = 1024;
const BTRFS_OFFSET: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Erofs,
    /// ext2 and ext3 too: one driver mounts all three.
    Ext4,
    Squashfs,
    Vfat,
    Btrfs,
    Xfs,
    F2fs,
    Ubifs,
    Luks,
    Lvm,
    Verity,
}

impl Kind {
    /// For a file system, the name that `mount` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Erofs => "erofs",
            Self::Ext4 => "ext4",
            Self::Squashfs => "squashfs",
            Self::Vfat => "vfat",
            Self::Btrfs => "btrfs",
            Self::Xfs => "xfs",
            Self::F2fs => "f2fs",
            Self::Ubifs => "ubifs",
            Self::Luks => "LUKS",
            Self::Lvm => "LVM",
            Self::Verity => "verity",
        }
    }

    /// Whether `fstype` is a name that `mount` takes for it.
    pub fn is_called(self, fstype: &str) -> bool {
        fstype == self.name() || (self == Self::Ext4 && matches!(fstype, "ext2" | "ext3"))
    }

    pub fn is_file_system(self) -> bool {
        !matches!(self, Self::Luks | Self::Lvm | Self::Verity)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub kind: Kind,
    /// In lower case; empty where the format has none.
    pub uuid: String,
    pub label: String,
    /// Of the file system, in bytes. Known for erofs, ext4 and squashfs.
    pub size: Option<u64>,
    /// How much of this device it uses, in bytes. Known for f2fs, btrfs and xfs.
    pub extent: Option<u64>,
    /// The fields that tell one build of an image from the next, and that mounting leaves alone.
    pub fingerprint: Vec<u8>,
    /// Whether no other build can have the same: its time has a fraction of a second, which only a real
    /// clock gives.
    pub is_unique: bool,
    /// The least that the file system reads at once, which no sector of its device may exceed.
    pub least_read: Option<u64>,
    pub ext4: Option<Ext4>,
}

/// The state of an ext4 file system. Times are seconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ext4 {
    pub block_size: u64,
    pub has_journal: bool,
    pub dirty_journal: bool,
    /// It has recorded errors, or has no journal and was not unmounted.
    pub suspect: bool,
    /// The first of those two.
    pub has_errors: bool,
    /// Its numbers contradict each other, which is damage that e2fsck does not mend.
    pub is_impossible: bool,
    /// Its mount count or its check interval had run out when it was last used.
    pub check_due: bool,
    pub created: u64,
    pub last_used: u64,
}

/// `None` where nothing is recognised.
pub fn probe(volume: &Reader) -> Result<Option<Superblock>> {
    let head = volume.bytes(0, volume.size().min(HEAD_SIZE as u64) as usize)?;
    match of_head(&head) {
        None if volume.holds(BTRFS_OFFSET, HEAD_SIZE as u64) => {
            Ok(btrfs(&volume.bytes(BTRFS_OFFSET, HEAD_SIZE)?))
        }
        found => Ok(found),
    }
}

/// By a volume's first 4 KiB, which tell every kind but btrfs.
pub fn of_head(head: &[u8]) -> Option<Superblock> {
    let second = head.get(SECOND_KIB..).unwrap_or_default();
    // Long magics first: any other format's data may hold ext4's two bytes by chance.
    luks(head)
        .or_else(|| squashfs(head))
        .or_else(|| erofs(second))
        .or_else(|| by_magic_alone(head))
        .or_else(|| ubifs(head))
        .or_else(|| xfs(head))
        .or_else(|| f2fs(second))
        .or_else(|| ext4(second))
        .or_else(|| vfat(head))
}

impl Superblock {
    pub fn new(kind: Kind, uuid: String, label: String) -> Self {
        Self {
            kind,
            uuid,
            label,
            size: None,
            extent: None,
            fingerprint: Vec::new(),
            is_unique: false,
            least_read: None,
            ext4: None,
        }
    }
}

fn luks(head: &[u8]) -> Option<Superblock> {
    let label = if head.be16(6) == 2 { head.text(24, 48) } else { String::new() };
    let uuid = head.text(168, 40).to_ascii_lowercase();
    head.starts_with(b"LUKS\xba\xbe").then(|| Superblock::new(Kind::Luks, uuid, label))
}

fn squashfs(head: &[u8]) -> Option<Superblock> {
    head.starts_with(b"hsqs").then(|| Superblock {
        size: Some(head.le64(40)),
        fingerprint: head.array::<96>(0).into(),
        ..Superblock::new(Kind::Squashfs, String::new(), String::new())
    })
}

fn erofs(block: &[u8]) -> Option<Superblock> {
    let block_bits = block.byte(12);
    (block.le32(0) == 0xe0f5_e1e2 && (9..=16).contains(&block_bits)).then(|| Superblock {
        size: Some(u64::from(block.le32(36)) << block_bits),
        fingerprint: block.array::<128>(0).into(),
        is_unique: block.le32(32) != 0,
        least_read: Some(1 << block_bits),
        ..Superblock::new(Kind::Erofs, hex::uuid(&block.array(48)), block.text(64, 16))
    })
}

fn by_magic_alone(head: &[u8]) -> Option<Superblock> {
    let is_lvm_label = |sector: &[u8]| sector.starts_with(b"LABELONE") && &sector.array(24) == b"LVM2 001";
    let kind = if head.starts_with(verity::MAGIC) {
        Kind::Verity
    } else if head.chunks(512).take(4).any(is_lvm_label) {
        Kind::Lvm
    } else {
        return None;
    };
    Some(Superblock::new(kind, String::new(), String::new()))
}

fn xfs(head: &[u8]) -> Option<Superblock> {
    head.starts_with(b"XFSB").then(|| Superblock {
        extent: head.be64(8).checked_mul(head.be32(4).into()),
        least_read: Some(head.be16(102).into()),
        ..Superblock::new(Kind::Xfs, hex::uuid(&head.array(32)), head.text(108, 12))
    })
}

fn ubifs(head: &[u8]) -> Option<Superblock> {
    const SUPERBLOCK_NODE: u8 = 6;
    let uuid = head.array(108);
    (head.le32(0) == 0x0610_1831 && head.byte(20) == SUPERBLOCK_NODE).then(|| Superblock {
        fingerprint: uuid.into(),
        ..Superblock::new(Kind::Ubifs, hex::uuid(&uuid), String::new())
    })
}

fn f2fs(block: &[u8]) -> Option<Superblock> {
    let units = (0..512).map(|index| block.le16(124 + 2 * index)).take_while(|&unit| unit != 0);
    (block.le32(0) == 0xf2f5_2010).then(|| Superblock {
        extent: block.le64(36).checked_shl(block.le32(16)),
        ..Superblock::new(
            Kind::F2fs,
            hex::uuid(&block.array(108)),
            char::decode_utf16(units).flatten().collect(),
        )
    })
}

fn btrfs(block: &[u8]) -> Option<Superblock> {
    (&block.array(64) == b"_BHRfS_M").then(|| Superblock {
        extent: Some(block.le64(209)),
        ..Superblock::new(Kind::Btrfs, hex::uuid(&block.array(32)), block.text(299, 256))
    })
}

fn vfat(head: &[u8]) -> Option<Superblock> {
    // FAT32 moved the serial number, the label and the type's name by the same distance.
    let serial = [39, 67].into_iter().find(|serial| &head.array(serial + 15) == b"FAT")?;
    let uuid = format!("{:04x}-{:04x}", head.le16(serial + 2), head.le16(serial));
    let label = head.text(serial + 4, 11);
    let label = if label == "NO NAME    " { "" } else { label.trim_end() };
    (head.le16(510) == 0xaa55).then(|| Superblock::new(Kind::Vfat, uuid, label.into()))
}

pub fn ext4(block: &[u8]) -> Option<Superblock> {
    const CLEANLY_UNMOUNTED: u16 = 1;
    const HAS_ERRORS: u16 = 2;
    const HAS_JOURNAL: u32 = 4;
    const NEEDS_RECOVERY: u32 = 4;
    const WIDE_BLOCK_NUMBERS: u32 = 0x80;

    let size_shift = block.le32(24);
    if block.le16(56) != 0xef53 || size_shift > 6 {
        return None;
    }
    let (state, features) = (block.le16(58), block.le32(96));
    let high = if features & WIDE_BLOCK_NUMBERS != 0 { block.le32(0x150) } else { 0 };
    let blocks = u64::from(high) << 32 | u64::from(block.le32(4));
    let block_size = 1024 << size_shift;

    let time = |low: usize, high: usize| u64::from(block.byte(high)) << 32 | u64::from(block.le32(low));
    let (written, mounted, checked) = (time(48, 0x274), time(44, 0x275), time(64, 0x277));
    // A check may have run by a clock that has since been corrected.
    let last_used = written.max(mounted);
    let (mounts, most_mounts, interval) = (block.le16(52), block.le16(54), u64::from(block.le32(68)));
    let check_due = (most_mounts as i16 > 0 && mounts >= most_mounts)
        || (interval > 0 && last_used >= checked + interval);

    // Sizes and free counts, the UUID and label, the directory hash seed, the time of making.
    let fingerprint: [&[u8]; 4] =
        [&block.array::<20>(0), &block.array::<32>(104), &block.array::<16>(236), &block.array::<4>(264)];
    Some(Superblock {
        size: Some(blocks.saturating_mul(block_size)),
        fingerprint: fingerprint.concat(),
        least_read: Some(block_size),
        ext4: Some(Ext4 {
            block_size,
            has_journal: block.le32(92) & HAS_JOURNAL != 0,
            dirty_journal: features & NEEDS_RECOVERY != 0,
            suspect: state & (CLEANLY_UNMOUNTED | HAS_ERRORS) != CLEANLY_UNMOUNTED,
            has_errors: state & HAS_ERRORS != 0,
            is_impossible: is_impossible_ext4(block, blocks),
            check_due,
            created: time(264, 0x276),
            last_used,
        }),
        ..Superblock::new(Kind::Ext4, hex::uuid(&block.array(104)), block.text(120, 16))
    })
}

fn is_impossible_ext4(block: &[u8], blocks: u64) -> bool {
    // Those of Linux 6.12. A later one might give these numbers another meaning.
    const KNOWN_INCOMPATIBLE: u32 = 0x3_f7df;
    let (inodes, reserved, first) =
        (u64::from(block.le32(0)), u64::from(block.le32(8)), u64::from(block.le32(20)));
    let (blocks_per_group, inodes_per_group) = (u64::from(block.le32(32)), u64::from(block.le32(40)));
    let groups = (blocks_per_group > 0).then(|| blocks.saturating_sub(first).div_ceil(blocks_per_group));
    let is_sound = reserved <= blocks / 2
        && inodes > 0
        && groups.and_then(|groups| groups.checked_mul(inodes_per_group)) == Some(inodes);
    !is_sound && block.le32(96) & !KNOWN_INCOMPATIBLE == 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tools::{Scratch, run};

    const UUID: &str = "01234567-89ab-4def-8123-456789abcdef";

    #[test]
    #[ignore = "needs mke2fs, mkfs.erofs, mksquashfs and mkfs.vfat"]
    fn reads_what_the_real_tools_write() {
        let cases = [
            (format!("mke2fs -qt ext4 -U {UUID} -L data image 2M"), Kind::Ext4, UUID, "data"),
            (format!("mkfs.erofs -U {UUID} image tree"), Kind::Erofs, UUID, ""),
            ("mksquashfs tree image -quiet -nopad".into(), Kind::Squashfs, "", ""),
            ("mkfs.vfat -C -i 12AB34CD -n BOOT image 1024".into(), Kind::Vfat, "12ab-34cd", "BOOT"),
            ("mkfs.vfat -C -F 32 -i 12AB34CD image 40000".into(), Kind::Vfat, "12ab-34cd", ""),
        ];
        for (command, kind, uuid, label) in cases {
            let scratch = Scratch::new();
            run(&scratch, &format!("mkdir tree && {command}"));
            let image = scratch.reader("image");
            let found = probe(&image).unwrap().unwrap();
            assert_eq!((found.kind, found.uuid.as_str(), found.label.as_str()), (kind, uuid, label));
            assert_eq!(found.size, (kind != Kind::Vfat).then_some(image.size()), "{command}");
        }
    }

    #[test]
    #[ignore = "needs mke2fs and debugfs"]
    fn knows_when_ext4_asks_for_a_check() {
        let cases = [
            ("ssv max_mnt_count -1", (false, false, false)),
            ("ssv state 3", (true, false, false)),
            ("ssv state 0", (true, false, false)),
            ("feature needs_recovery", (false, true, false)),
            ("ssv max_mnt_count 5", (false, false, true)),
            ("ssv checkinterval 86400", (false, false, true)),
        ];
        for (change, expected) in cases {
            let scratch = Scratch::new();
            let script = format!("ssv mnt_count 5\nssv lastcheck 20200101\n{change}");
            run(&scratch, &format!("mke2fs -qt ext4 image 4M && echo '{script}' | debugfs -w image"));
            let state = probe(&scratch.reader("image")).unwrap().unwrap().ext4.unwrap();
            assert_eq!((state.suspect, state.dirty_journal, state.check_due), expected, "{change}");
        }
    }

    #[test]
    fn any_bytes_behind_a_magic_are_safe() {
        let magics: [(usize, &[u8], Kind); 4] = [
            (0, b"LUKS\xba\xbe", Kind::Luks),
            (0, b"hsqs", Kind::Squashfs),
            (1024, b"\xe2\xe1\xf5\xe0", Kind::Erofs),
            (1080, b"\x53\xef", Kind::Ext4),
        ];
        crate::testing::property::check(2000, |random| {
            let (offset, magic, kind) = random.pick(&magics);
            let mut bytes = random.bytes(2048);
            bytes[1036] = 12;
            bytes[1048..1052].copy_from_slice(&[2, 0, 0, 0]);
            bytes[offset..][..magic.len()].copy_from_slice(magic);
            bytes.truncate(1082 + random.below(1000));
            assert_eq!(probe(&Reader::of_bytes(bytes)).unwrap().unwrap().kind, kind);
        });
    }
}
