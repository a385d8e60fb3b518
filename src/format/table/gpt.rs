//! The GPT, from whichever copy of it is whole.

use super::mbr;
use super::partition::{Growth, Partition, Patch, wrong_sector_size};
use crate::error::Result;
use crate::format::bytes::{Fields, put};
use crate::format::hex;
use crate::format::reader::Reader;

/// Tools make 128.
const MAX_ENTRIES: u32 = 4096;
/// The kernel accepts no other.
const ENTRY_SIZE: u32 = 128;
/// A header may say that it is longer, up to its sector, and its checksum then covers all of it.
const LEAST_HEADER_SIZE: usize = 92;
const SIGNATURE: &[u8; 8] = b"EFI PART";
static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

pub struct Gpt {
    sector_size: u64,
    /// Of the copy in use.
    header: Header,
    /// Where the primary entry array is. Unknown without the primary header.
    primary_entries: Option<u64>,
    pub damage: Option<&'static str>,
}

#[derive(Clone, Copy)]
struct Header {
    own_lba: u64,
    other_lba: u64,
    entries_lba: u64,
    entry_count: u32,
    entries_checksum: u32,
}

pub fn read(
    disk: &Reader,
    sector_size: u64,
    guard: Option<mbr::Sector>,
) -> Result<Option<(Vec<Partition>, Gpt)>> {
    let table = |header: Header, primary_entries, damage| {
        let partitions = read_partitions(disk, sector_size, &header)?;
        Some((partitions, Gpt { sector_size, header, primary_entries, damage }))
    };
    let primary = read_header(disk, sector_size, 1);
    let primary_entries = primary.as_ref().map(|header| header.entries_lba);
    let (damage, backups) = match primary {
        Some(header) => match table(header, primary_entries, None) {
            None => ("entry array", [Some(header.other_lba), None]),
            intact => return Ok(intact),
        },
        None => {
            let other_size = if sector_size == 512 { 4096 } else { 512 };
            if read_header(disk, other_size, 1).is_some() {
                return Err(wrong_sector_size(other_size, sector_size));
            }
            // With both the guard and the header gone, someone wiped this disk on purpose.
            let guarded_end = guard.and_then(|guard| guard.protected_end());
            if guarded_end.is_none() && &disk.array(sector_size)? != SIGNATURE {
                return Ok(None);
            }
            // An image's backup stays where the image ended. The one at the end of a larger disk
            // may be an older image's, so it counts only if the guard does not say otherwise.
            let last = disk.size() / sector_size - 1;
            let guard_is_vague = guarded_end.is_none_or(|end| end >= last.min(u32::MAX.into()));
            ("header", [guarded_end, guard_is_vague.then_some(last)])
        }
    };
    let backup = |lba| table(read_header(disk, sector_size, lba)?, primary_entries, Some(damage));
    backups.into_iter().flatten().find_map(backup).map(Some).ok_or_else(|| {
        error!(Invalid, "the primary GPT {damage} is damaged, and so is the backup")
            .advice("write the disk again")
    })
}

/// A read error counts as damage: a bad sector is what the other copy is for.
fn read_header(disk: &Reader, sector_size: u64, lba: u64) -> Option<Header> {
    let mut bytes = header_bytes(disk, sector_size, lba).ok()?;
    let checksum = bytes.le32(16);
    put(&mut bytes, 16, &[0; 4]);
    let header = Header {
        own_lba: bytes.le64(24),
        other_lba: bytes.le64(32),
        entries_lba: bytes.le64(72),
        entry_count: bytes.le32(80),
        entries_checksum: bytes.le32(88),
    };
    let is_whole = bytes.len() >= LEAST_HEADER_SIZE
        && bytes.starts_with(SIGNATURE)
        && CRC32.checksum(&bytes) == checksum;
    let is_sane = header.own_lba == lba && bytes.le32(84) == ENTRY_SIZE && header.entry_count <= MAX_ENTRIES;
    (is_whole && is_sane).then_some(header)
}

/// None of them where the size that it states is past its sector.
fn header_bytes(disk: &Reader, sector_size: u64, lba: u64) -> Result<Vec<u8>> {
    let sector = disk.bytes(lba.saturating_mul(sector_size), sector_size as usize)?;
    Ok(sector.get(..sector.le32(12) as usize).unwrap_or_default().into())
}

fn read_entries(disk: &Reader, sector_size: u64, header: &Header) -> Result<Vec<u8>> {
    disk.bytes(header.entries_lba.saturating_mul(sector_size), (header.entry_count * ENTRY_SIZE) as usize)
}

fn read_partitions(disk: &Reader, sector_size: u64, header: &Header) -> Option<Vec<Partition>> {
    let entries = read_entries(disk, sector_size, header).ok()?;
    let numbered = (1..).zip(entries.chunks(ENTRY_SIZE as usize));
    (CRC32.checksum(&entries) == header.entries_checksum)
        .then(|| numbered.filter_map(|(number, entry)| partition(number, entry, sector_size)).collect())
}

/// `None` for an entry that is unused, or that no disk could hold.
fn partition(number: u32, entry: &[u8], sector_size: u64) -> Option<Partition> {
    let start = entry.le64(32).checked_mul(sector_size)?;
    let end = entry.le64(40).checked_add(1)?.checked_mul(sector_size)?;
    if entry.array(0) == [0; 16] || start >= end || end >= 1 << 62 {
        return None;
    }
    // A GUID's first three fields are little-endian.
    let guid = |at: usize| {
        [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15].map(|index| entry.byte(at + index))
    };
    let units = (0..36).map(|index| entry.le16(56 + 2 * index)).take_while(|&unit| unit != 0);
    let label = char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect();
    Some(Partition {
        number,
        start,
        size: end - start,
        uuid: hex::uuid(&guid(16)),
        label,
        kind: guid(0),
        attributes: entry.le64(48),
    })
}

impl Gpt {
    /// The new backup goes first, into free space. The primary follows, in one write where its
    /// parts adjoin; should that tear, either header leads to a whole backup.
    pub fn grow(
        &self,
        disk: &Reader,
        disk_size: u64,
        partition: &Partition,
        size_up_to: &dyn Fn(u64) -> u64,
    ) -> Result<Growth> {
        let sector_size = self.sector_size;
        let mut entries = read_entries(disk, sector_size, &self.header)?;
        let last = (disk_size / sector_size).saturating_sub(1);
        let backup_entries = last.saturating_sub((entries.len() as u64).div_ceil(sector_size));
        let size = size_up_to(backup_entries * sector_size);
        let guard = mbr::Sector::read(disk, 0)?;
        let guard_fits = guard.as_ref().is_none_or(|guard| guard.protecting(last) == guard.bytes);
        if size == partition.size && self.damage.is_none() && self.header.other_lba == last && guard_fits {
            return Ok(Growth { patches: Vec::new(), size });
        }
        // Boot loaders live in the gap before the first partition, so we never guess at its use.
        let room = partition.start.saturating_sub(entries.len() as u64) / sector_size;
        let Some(primary_entries) = self.primary_entries.filter(|lba| (2..=room).contains(lba)) else {
            return Err(error!(Invalid, "the primary GPT header is damaged").advice("repair it with sgdisk"));
        };
        if partition.start + size > backup_entries * sector_size {
            return Err(error!(Invalid, "the disk is smaller than its GPT says").advice("use a larger disk"));
        }

        let last_lba = (partition.start + size) / sector_size - 1;
        put(&mut entries, ((partition.number - 1) * ENTRY_SIZE + 40) as usize, &last_lba.to_le_bytes());
        let template = header_bytes(disk, sector_size, self.header.own_lba)?;
        let header = |own: u64, other: u64, entries_lba: u64| {
            let mut sector = template.clone();
            for (offset, value) in [(24, own), (32, other), (48, backup_entries - 1), (72, entries_lba)] {
                put(&mut sector, offset, &value.to_le_bytes());
            }
            put(&mut sector, 88, &CRC32.checksum(&entries).to_le_bytes());
            put(&mut sector, 16, &[0; 4]);
            let checksum = CRC32.checksum(&sector);
            put(&mut sector, 16, &checksum.to_le_bytes());
            sector.resize(sector_size as usize, 0);
            sector
        };

        let mut backup = entries.clone();
        backup.resize(((last - backup_entries) * sector_size) as usize, 0);
        backup.extend(header(last, 1, backup_entries));
        let mut patches = vec![Patch { offset: backup_entries * sector_size, bytes: backup }];

        let mut front = disk.bytes(0, sector_size as usize)?;
        if let Some(guard) = guard {
            put(&mut front, 0, &guard.protecting(last));
        }
        front.extend(header(1, last, primary_entries));
        if primary_entries == 2 {
            front.extend(entries);
            patches.push(Patch { offset: 0, bytes: front });
        } else {
            patches.push(Patch { offset: 0, bytes: front });
            patches.push(Patch { offset: primary_entries * sector_size, bytes: entries });
        }
        Ok(Growth { patches, size })
    }
}
