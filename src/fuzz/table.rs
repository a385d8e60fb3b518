//! Partition tables, and their growth.

use super::accepted;
use super::disk::{Sparse, overlap, repair, span};
use crate::format::bytes::Fields;
use crate::format::table::{Partition, Table};

/// An image's, and beyond the reach of an MBR.
const LARGER_DISKS: [u64; 2] = [8 << 20, 3 << 40];
static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// The input is a disk image in sectors of 512 bytes. Padded, they are sectors of 4096 as well.
pub fn table(input: &[u8]) {
    for sector_size in [512, 4096] {
        let padding = vec![0; sector_size as usize - 512];
        let image = with_checksums(&Vec::from_iter(input.chunks(512)).join(&padding[..]), sector_size);
        for size in
            [image.len().next_multiple_of(sector_size as usize) as u64].into_iter().chain(LARGER_DISKS)
        {
            let disk = Sparse::new(size).with(0, &image);
            let Some(table) = accepted(Table::read(&disk.reader(), sector_size)).flatten() else { continue };
            assert!(table.partitions.is_sorted_by(|one, next| one.number < next.number));
            for Partition { start, size, .. } in &table.partitions {
                assert!(*size > 0 && (start | size) % u64::from(sector_size) == 0 && start + size < 1 << 63);
            }
            if let Some(last) = table.partitions.iter().max_by_key(|partition| partition.start) {
                grow(disk, sector_size, &table, last);
            }
        }
    }
}

fn with_checksums(input: &[u8], sector_size: u32) -> Vec<u8> {
    let mut image = input.to_vec();
    for start in (0..input.len().saturating_sub(92)).step_by(sector_size as usize) {
        let size = (input.le32(start + 12) as usize).clamp(92, input.len() - start);
        let header = &mut image[start..][..size];
        if header.starts_with(b"EFI PART") {
            let entries = input.get(header.le64(72).saturating_mul(sector_size.into()) as usize..);
            let entries = entries.and_then(|rest| rest.get(..header.le32(80) as usize * 128));
            repair(header, 88, |_| CRC32.checksum(entries.unwrap_or_default()).to_le_bytes());
            repair(header, 16, |header| CRC32.checksum(header).to_le_bytes());
        }
    }
    image
}

/// Growth writes to no partition, changes one size alone, and is done after one go.
fn grow(mut disk: Sparse, sector_size: u32, table: &Table, last: &Partition) {
    let reader = disk.reader();
    let Some(growth) = accepted(table.grow(&reader, reader.size(), last)) else { return };
    if growth.patches.is_empty() {
        return assert_eq!(growth.size, last.size);
    }
    let grown = Partition { size: growth.size, ..last.clone() };
    assert!(grown.size >= last.size && reader.holds(grown.start, grown.size));
    let extent = |partition: &Partition| partition.start..partition.start + partition.size;
    let mut others = table.partitions.iter().filter(|other| *other != last);
    assert!(others.all(|other| overlap(&extent(other), &extent(&grown)).is_empty()), "grown over another");

    let expected = Vec::from_iter(table.partitions.iter().map(|old| if old == last { &grown } else { old }));
    for patch in &growth.patches {
        assert!(reader.holds(patch.offset, patch.bytes.len() as u64), "written past the end");
        let written = span(patch.offset, &patch.bytes);
        assert!(expected.iter().all(|it| overlap(&written, &extent(it)).is_empty()), "written over data");
        disk = disk.with(patch.offset, &patch.bytes);
    }
    let reader = disk.reader();
    let after = Table::read(&reader, sector_size).unwrap().unwrap();
    assert_eq!((Vec::from_iter(&after.partitions), after.damage()), (expected, None));
    assert_eq!(after.grow(&reader, reader.size(), &grown).unwrap().patches, []);
}
