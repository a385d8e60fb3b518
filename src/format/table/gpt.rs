//! The GPT, from whichever copy of it is whole. The `gpt` crate parses a copy; ours are the limits on what it
//! is given, the choice between the copies, and growth.

use std::io::Cursor;

use gpt::disk::LogicalBlockSize;
use gpt::header::Header;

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

pub fn read(
    disk: &Reader,
    sector_size: u64,
    guard: Option<mbr::Sector>,
) -> Result<Option<(Vec<Partition>, Gpt)>> {
    let table = |header: &Header, primary_entries, damage| {
        let partitions = read_partitions(disk, sector_size, header)?;
        Some((partitions, Gpt { sector_size, header: header.clone(), primary_entries, damage }))
    };
    let primary = read_header(disk, sector_size, 1);
    let primary_entries = primary.as_ref().map(|header| header.part_start);
    let (damage, backups) = match primary {
        Some(header) => match table(&header, primary_entries, None) {
            None => ("entry array", [Some(header.backup_lba), None]),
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
    let backup = |lba| table(&read_header(disk, sector_size, lba)?, primary_entries, Some(damage));
    backups.into_iter().flatten().find_map(backup).map(Some).ok_or_else(|| {
        error!(Invalid, "the primary GPT {damage} is damaged, and so is the backup")
            .advice("write the disk again")
    })
}

/// A read error counts as damage: a bad sector is what the other copy is for.
fn read_header(disk: &Reader, sector_size: u64, lba: u64) -> Option<Header> {
    let mut bytes = header_bytes(disk, sector_size, lba).ok()?;
    if bytes.len() < LEAST_HEADER_SIZE {
        return None;
    }
    // The crate's checksum covers the usual fields alone. Swapping ours for it keeps any mismatch.
    let stated = bytes.le32(16);
    put(&mut bytes, 16, &[0; 4]);
    let checksum = stated ^ CRC32.checksum(&bytes) ^ CRC32.checksum(bytes.get(..LEAST_HEADER_SIZE)?);
    put(&mut bytes, 16, &checksum.to_le_bytes());
    // It reads only a header that is in the second sector.
    let mut start = Cursor::new([&[0; 512], &bytes[..]].concat());
    let header = gpt::header::read_header_from_arbitrary_device(&mut start, LogicalBlockSize::Lb512).ok()?;
    (header.current_lba == lba && header.part_size == ENTRY_SIZE && header.num_parts <= MAX_ENTRIES)
        .then_some(header)
}

/// None of them where the size that it states is past its sector.
fn header_bytes(disk: &Reader, sector_size: u64, lba: u64) -> Result<Vec<u8>> {
    let sector = disk.bytes(lba.saturating_mul(sector_size), sector_size as usize)?;
    Ok(sector.get(..sector.le32(12) as usize).unwrap_or_default().into())
}

fn read_entries(disk: &Reader, sector_size: u64, header: &Header) -> Result<Vec<u8>> {
    disk.bytes(header.part_start.saturating_mul(sector_size), (header.num_parts * ENTRY_SIZE) as usize)
}

fn read_partitions(disk: &Reader, sector_size: u64, header: &Header) -> Option<Vec<Partition>> {
    let mut entries = Cursor::new(read_entries(disk, sector_size, header).ok()?);
    let header = Header { part_start: 0, ..header.clone() };
    let found = gpt::partition::file_read_partitions(&mut entries, &header, LogicalBlockSize::Lb512).ok()?;
    Some(found.into_iter().filter_map(|(number, entry)| partition(number, entry, sector_size)).collect())
}

/// `None` for an entry that is unused, or that no disk could hold.
fn partition(number: u32, entry: gpt::partition::Partition, sector_size: u64) -> Option<Partition> {
    let start = entry.first_lba.checked_mul(sector_size)?;
    let end = entry.last_lba.checked_add(1)?.checked_mul(sector_size)?;
    (!entry.part_type_guid.guid.is_nil() && start < end && end < 1 << 62).then(|| Partition {
        number,
        start,
        size: end - start,
        uuid: hex::uuid(entry.part_guid.as_bytes()),
        label: entry.name,
        kind: entry.part_type_guid.guid.into_bytes(),
        attributes: entry.flags,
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
        size_up_to: impl Fn(u64) -> u64,
    ) -> Result<Growth> {
        let sector_size = self.sector_size;
        let mut entries = read_entries(disk, sector_size, &self.header)?;
        let last = (disk_size / sector_size).saturating_sub(1);
        let backup_entries = last.saturating_sub((entries.len() as u64).div_ceil(sector_size));
        let size = size_up_to(backup_entries * sector_size);
        let guard = mbr::Sector::read(disk, 0)?;
        let guard_fits = guard.as_ref().is_none_or(|guard| guard.protecting(last) == guard.bytes);
        if size == partition.size && self.damage.is_none() && self.header.backup_lba == last && guard_fits {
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
        let template = header_bytes(disk, sector_size, self.header.current_lba)?;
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
