//! The GPT. The `gpt` crate decodes it; choosing a copy and bounding its sizes is up to us.

use std::io::Cursor;

use gpt::disk::LogicalBlockSize::Lb512;
use gpt::header::Header;

use super::{Growth, Partition, Patch, Scheme, Table, mbr, put};
use crate::error::{Error, Result};
use crate::format::hex;
use crate::format::reader::Reader;

/// Tools make 128.
const MAX_ENTRIES: u32 = 4096;
/// The kernel accepts no other.
const ENTRY_SIZE: u32 = 128;
const HEADER_SIZE: usize = 92;
const SIGNATURE: &[u8; 8] = b"EFI PART";
static CRC32: crc::Crc<u32, crc::NoTable> = crc::Crc::<u32, crc::NoTable>::new(&crc::CRC_32_ISO_HDLC);

pub struct Gpt {
    sector_size: u64,
    /// Of the copy in use.
    header: Header,
    /// Where the primary entry array is. Unknown without the primary header.
    primary_entries: Option<u64>,
    pub damage: Option<&'static str>,
}

pub fn read(disk: &Reader, sector_size: u64, guard: Option<mbr::Sector>) -> Result<Option<Table>> {
    let table = |header: Header, primary_entries, damage| {
        let partitions = read_partitions(disk, sector_size, &header)?;
        Some(Table { partitions, scheme: Scheme::Gpt(Gpt { sector_size, header, primary_entries, damage }) })
    };
    let primary = read_header(disk, sector_size, 1);
    let primary_entries = primary.as_ref().map(|header| header.part_start);
    let (damage, backups) = match primary {
        Some(header) => match table(header.clone(), primary_entries, None) {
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
    let backup = |lba| table(read_header(disk, sector_size, lba)?, primary_entries, Some(damage));
    backups.into_iter().flatten().find_map(backup).map(Some).ok_or_else(|| {
        error!(Invalid, "the primary GPT {damage} is damaged, and so is the backup")
            .advice("write the disk again")
    })
}

pub fn wrong_sector_size(made_for: u64, actual: u64) -> Error {
    error!(Invalid, "the image was made for {made_for}-byte sectors, but the disk has {actual}-byte sectors")
        .advice(format!("build the image for {actual}-byte sectors"))
}

/// A read error counts as damage: a bad sector is what the other copy is for.
fn read_header(disk: &Reader, sector_size: u64, lba: u64) -> Option<Header> {
    // The crate reads a header from its second sector only.
    let mut window = vec![0; 512];
    window.extend(disk.array::<HEADER_SIZE>(lba.checked_mul(sector_size)?).ok()?);
    let header = gpt::header::read_header_from_arbitrary_device(&mut Cursor::new(window), Lb512).ok()?;
    // It would panic on another entry size, and allocate for any count.
    (header.current_lba == lba && header.part_size == ENTRY_SIZE && header.num_parts <= MAX_ENTRIES)
        .then_some(header)
}

fn read_entries(disk: &Reader, sector_size: u64, header: &Header) -> Result<Vec<u8>> {
    disk.bytes(header.part_start.saturating_mul(sector_size), (header.num_parts * ENTRY_SIZE) as usize)
}

fn read_partitions(disk: &Reader, sector_size: u64, header: &Header) -> Option<Vec<Partition>> {
    let mut entries = Cursor::new(read_entries(disk, sector_size, header).ok()?);
    let at_start = Header { part_start: 0, ..header.clone() };
    let decoded = gpt::partition::file_read_partitions(&mut entries, &at_start, Lb512).ok()?;
    let partition = |(number, entry): (u32, gpt::partition::Partition)| {
        let start = entry.first_lba.checked_mul(sector_size)?;
        let end = entry.last_lba.checked_add(1)?.checked_mul(sector_size)?;
        (entry.is_used() && start < end && end < 1 << 62).then(|| Partition {
            number,
            start,
            size: end - start,
            uuid: hex::uuid(entry.part_guid.as_bytes()),
            label: entry.name,
        })
    };
    Some(decoded.into_iter().filter_map(partition).collect())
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
        let template: [u8; HEADER_SIZE] = disk.array(self.header.current_lba * sector_size)?;
        let header = |own: u64, other: u64, entries_lba: u64| {
            let mut sector = template.to_vec();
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
