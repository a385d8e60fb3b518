//! The MBR, with its chain of logical partitions.

use super::partition::{Growth, Partition, Patch, wrong_sector_size};
use crate::error::Result;
use crate::format::bytes::{Fields, put};
use crate::format::reader::Reader;

/// The kernel makes no more partitions than this either. It also ends a chain that loops.
const MAX_PARTITIONS: u32 = 255;
const FIRST_ENTRY: usize = 446;
const ENTRY_SIZE: usize = 16;
const LENGTH_FIELD: usize = 12;
const PROTECTIVE: u8 = 0xee;

/// The MBR itself, or a link in the chain of logical partitions.
pub struct Sector {
    offset: u64,
    pub bytes: [u8; 512],
}

#[derive(Clone, Copy)]
struct Entry {
    /// Of the sector that holds it, in bytes.
    sector: u64,
    index: usize,
    kind: u8,
    /// In sectors, as is `length`.
    first: u64,
    length: u64,
}

pub struct Mbr {
    sector_size: u64,
    /// The entry behind each partition number.
    entries: Vec<(u32, Entry)>,
    extended: Option<Entry>,
}

impl Sector {
    pub fn read(disk: &Reader, offset: u64) -> Result<Option<Self>> {
        let bytes: [u8; 512] = disk.array(offset)?;
        Ok((bytes.le16(510) == 0xaa55).then_some(Self { offset, bytes }))
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        let entry = |index| {
            let at = FIRST_ENTRY + index * ENTRY_SIZE;
            Entry {
                sector: self.offset,
                index,
                kind: self.bytes.byte(at + 4),
                first: self.bytes.le32(at + 8).into(),
                length: self.bytes.le32(at + LENGTH_FIELD).into(),
            }
        };
        (0..4).map(entry).filter(|entry| entry.length != 0)
    }

    /// A table in its own right: neither a GPT's guard nor the boot sector of a file system.
    pub fn is_plain(&self) -> bool {
        let boot_flags_valid =
            (0..4).all(|index| self.bytes.byte(FIRST_ENTRY + index * ENTRY_SIZE) & 0x7f == 0);
        boot_flags_valid && self.protected_end().is_none() && self.entries().any(|entry| entry.first != 0)
    }

    /// The last sector of the GPT that this guards, as of when it was made.
    pub fn protected_end(&self) -> Option<u64> {
        let guard = self.entries().find(|entry| entry.kind == PROTECTIVE)?;
        Some(guard.first + guard.length - 1)
    }

    /// This sector, guarding a GPT that ends at `last`. A hybrid MBR stays as it is, and so does a
    /// guard that covers any disk.
    pub fn protecting(&self, last: u64) -> [u8; 512] {
        let mut bytes = self.bytes;
        if let (Some(guard), None) = (self.entries().next(), self.entries().nth(1))
            && guard.kind == PROTECTIVE
            && guard.length < last
        {
            guard.set_length(&mut bytes, last);
        }
        bytes
    }
}

impl Entry {
    fn is_extended(&self) -> bool {
        matches!(self.kind, 0x05 | 0x0f | 0x85)
    }

    fn set_length(&self, sector: &mut [u8], length: u64) {
        let length = u32::try_from(length).unwrap_or(u32::MAX);
        put(sector, FIRST_ENTRY + self.index * ENTRY_SIZE + LENGTH_FIELD, &length.to_le_bytes());
    }

    fn resized(&self, disk: &Reader, length: u64) -> Result<Patch> {
        let mut bytes = disk.bytes(self.sector, 512)?;
        self.set_length(&mut bytes, length);
        Ok(Patch { offset: self.sector, bytes })
    }
}

pub fn read(disk: &Reader, sector_size: u64, first: Sector) -> Result<(Vec<Partition>, Mbr)> {
    let extended = first.entries().find(Entry::is_extended);
    let primaries = first.entries().filter(|entry| !entry.is_extended());
    let mut entries: Vec<_> = primaries.map(|entry| (entry.index as u32 + 1, entry)).collect();
    if let Some(extended) = extended {
        entries.extend((5..).zip(logical_entries(disk, sector_size, extended.first)?));
    }

    let partition = |&(number, entry): &(u32, Entry)| Partition {
        number,
        start: entry.sector + entry.first * sector_size,
        size: entry.length * sector_size,
        label: String::new(),
        uuid: format!("{:08x}-{number:02x}", first.bytes.le32(440)),
        ..Partition::default()
    };
    let partitions: Vec<_> = entries.iter().map(partition).collect();
    // An MBR does not record its sector size, but one read at eight times its scale overshoots.
    let end = partitions.iter().map(|partition| partition.start + partition.size).max().unwrap_or(0);
    if end > disk.size() && sector_size > 512 && end / sector_size * 512 <= disk.size() {
        return Err(wrong_sector_size(512, sector_size));
    }
    Ok((partitions, Mbr { sector_size, entries, extended }))
}

fn logical_entries(disk: &Reader, sector_size: u64, extended_start: u64) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut link = 0;
    for _ in 5..=MAX_PARTITIONS {
        let offset = (extended_start + link) * sector_size;
        let Some(sector) = disk.holds(offset, 512).then(|| Sector::read(disk, offset)).transpose()?.flatten()
        else {
            return Ok(entries);
        };
        entries.extend(sector.entries().find(|entry| !entry.is_extended()));
        match sector.entries().find(Entry::is_extended) {
            Some(next) => link = next.first,
            None => return Ok(entries),
        }
    }
    Err(error!(Invalid, "the chain of logical partitions loops, or has over {MAX_PARTITIONS}")
        .advice("repair the table with sfdisk"))
}

impl Mbr {
    pub fn grow(
        &self,
        disk: &Reader,
        disk_size: u64,
        partition: &Partition,
        size_up_to: impl Fn(u64) -> u64,
    ) -> Result<Growth> {
        let is_logical = partition.number > 4;
        let addressable = u64::from(u32::MAX) * self.sector_size;
        let size = size_up_to(disk_size.min(addressable));
        let mut patches = Vec::new();
        if size == partition.size {
            return Ok(Growth { patches, size });
        }
        match self.extended {
            Some(extended) if is_logical => {
                let end = (partition.start + size) / self.sector_size;
                patches.push(extended.resized(disk, end.saturating_sub(extended.first))?);
            }
            Some(extended) if extended.first * self.sector_size > partition.start => {
                return Err(error!(
                    Invalid,
                    "the extended partition lies after partition {}", partition.number
                )
                .advice("put the data partition last, or set grow = no"));
            }
            _ => {}
        }
        for (_, entry) in self.entries.iter().filter(|(number, _)| *number == partition.number) {
            patches.push(entry.resized(disk, size / self.sector_size)?);
        }
        Ok(Growth { patches, size })
    }
}
