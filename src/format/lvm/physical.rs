//! A physical volume: its label, and the metadata areas that the label points to.

use super::{Group, RESTORE, SECTOR, checked_uuid};
use crate::error::Result;
use crate::format::bytes::Fields;
use crate::format::reader::Reader;

type Sector = [u8; SECTOR as usize];

const LABEL_SECTORS: u64 = 4;
const AREA_MAGIC: &[u8; 16] = b" LVM2 x[5A%r0N*>";
/// Set by `pvchange --metadataignore`. What such an area holds is out of date.
const IGNORED: u32 = 1;
/// lvm makes two at most.
const MAX_AREAS: usize = 4;
/// Four times what fits in an area of the default size.
const MAX_RECORD_SIZE: u64 = 2 << 20;
const CHECKSUM_SEED: u32 = 0xf597_a6cf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PhysicalVolume {
    /// With dashes, as `pvs` and `blkid` show it.
    pub uuid: String,
    /// One for each damaged metadata area. Another area or volume may have a good copy.
    pub warnings: Vec<String>,
    /// What each good area says. There may be none.
    pub(super) copies: Vec<Group>,
}

impl PhysicalVolume {
    /// `None` where the device has no LVM label.
    pub fn read(device: &Reader) -> Result<Option<Self>> {
        let Some(label) = find_label(device)? else { return Ok(None) };
        let header = label.get(label.le32(20) as usize..).unwrap_or_default();
        let uuid = checked_uuid(&header.text(0, 32)).map_err(|error| error.advice(RESTORE))?;
        let mut volume = Self { uuid, warnings: Vec::new(), copies: Vec::new() };

        // Two lists of places, each ended by a zero offset: the data areas, then the metadata areas.
        let places = header.get(40..).unwrap_or_default().as_chunks::<16>().0;
        let areas = places.split(|place| place.le64(0) == 0).nth(1).unwrap_or_default();
        if areas.len() > MAX_AREAS {
            return Err(error!(
                Invalid,
                "the LVM label lists more metadata areas than the limit of {MAX_AREAS}"
            )
            .advice(RESTORE));
        }
        for area in areas {
            let start = area.le64(0);
            match read_area(&device.slice(start, area.le64(8)), start) {
                Ok(copy) => volume.copies.extend(copy),
                Err(error) => {
                    volume
                        .warnings
                        .push(format!("ignoring the LVM metadata at byte {start}: {}", error.cause()));
                }
            }
        }
        Ok(Some(volume))
    }
}

fn find_label(device: &Reader) -> Result<Option<Sector>> {
    let mut found = Ok(None);
    for number in 0..LABEL_SECTORS.min(device.size() / SECTOR) {
        let label: Sector = device.array(number * SECTOR)?;
        // A label that names another sector belongs to a volume that starts elsewhere.
        if !label.starts_with(b"LABELONE") || label.le64(8) != number || label.array(24) != *b"LVM2 001" {
            continue;
        }
        if label.le32(16) == checksum(&label.array::<492>(20)) {
            return Ok(Some(label));
        }
        found = Err(error!(Invalid, "the LVM label's checksum is wrong").advice(RESTORE));
    }
    found
}

/// An area is one header sector and a ring of records. The header points to the committed one.
fn read_area(area: &Reader, start: u64) -> Result<Option<Group>> {
    let header: Sector = area.array(0)?;
    if header.le32(0) != checksum(&header.array::<508>(4)) {
        return Err(error!(Invalid, "its header's checksum is wrong"));
    }
    if header.array(4) != *AREA_MAGIC || header.le32(20) != 1 || header.le64(24) != start {
        return Err(error!(Invalid, "its header has the wrong magic number, version or place"));
    }
    let (ring_end, offset, size) = (header.le64(32), header.le64(40), header.le64(48));
    if offset == 0 || header.le32(60) & IGNORED != 0 {
        return Ok(None);
    }
    if size > MAX_RECORD_SIZE {
        return Err(error!(Invalid, "its {size} bytes are more than the limit of {MAX_RECORD_SIZE}"));
    }
    if !(SECTOR..ring_end).contains(&offset) || size > ring_end - SECTOR {
        return Err(error!(Invalid, "its record lies outside the area"));
    }
    let before_wrap = size.min(ring_end - offset);
    let mut record = area.bytes(offset, before_wrap as usize)?;
    record.extend(area.bytes(SECTOR, (size - before_wrap) as usize)?);
    if header.le32(56) != checksum(&record) {
        return Err(error!(Invalid, "its checksum is wrong"));
    }
    Group::parse(&String::from_utf8_lossy(&record)).map(Some)
}

/// CRC-32 with a seed of lvm's own and no final inversion. Records are too short to repay a table.
pub fn checksum(bytes: &[u8]) -> u32 {
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
    bytes.iter().fold(CHECKSUM_SEED, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step))
}
