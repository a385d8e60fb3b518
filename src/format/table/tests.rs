use super::*;
use crate::format::bytes::put;
use crate::testing::tools::{Scratch, run};

const MIB: u64 = 1 << 20;
const GPT: &str =
    "sgdisk -n 1:0:+1M -c 1:boot -u 1:ABCDEF01-2345-4789-8bcd-ef0123456789 -n 3:0:+1M -c 3:données disk";
const MBR: &str = "printf 'label-id: 0x12ab34cd\n,1M\n,5M,E\n3M,1M\n5M,1M\n' | sfdisk -q disk";

/// An 8 MiB image made by `command`, on a disk of `size` bytes.
fn disk(command: &str, size: u64) -> Vec<u8> {
    let scratch = Scratch::new();
    run(&scratch, &format!("truncate -s 8M disk; {command}; truncate -s {size} disk"));
    std::fs::read(scratch.path("disk")).unwrap()
}

fn read(bytes: &[u8]) -> Result<Option<Table>> {
    Table::read(&Reader::of_bytes(bytes.into()), 512)
}

fn extents(table: &Table) -> Vec<(u32, u64, u64)> {
    table
        .partitions
        .iter()
        .map(|partition| (partition.number, partition.start / MIB, partition.size / MIB))
        .collect()
}

fn growth(bytes: &[u8]) -> Growth {
    let table = read(bytes).unwrap().unwrap();
    table.grow(&Reader::of_bytes(bytes.into()), bytes.len() as u64, table.partitions.last().unwrap()).unwrap()
}

fn grow(bytes: &mut [u8]) {
    for patch in growth(bytes).patches {
        put(&mut bytes[patch.offset as usize..], 0, &patch.bytes);
    }
}

#[test]
#[ignore = "needs sgdisk and sfdisk"]
fn reads_what_the_real_tools_write() {
    let gpt = read(&disk(GPT, 8 * MIB)).unwrap().unwrap();
    assert_eq!(extents(&gpt), [(1, 1, 1), (3, 2, 1)]);
    assert_eq!(gpt.partitions[0].uuid, "abcdef01-2345-4789-8bcd-ef0123456789");
    assert_eq!((gpt.partitions[1].label.as_str(), gpt.damage()), ("données", None));

    let mbr = read(&disk(MBR, 8 * MIB)).unwrap().unwrap();
    assert_eq!(extents(&mbr), [(1, 1, 1), (5, 3, 1), (6, 5, 1)]);
    assert_eq!(mbr.partitions[2].uuid, "12ab34cd-06");
}

#[test]
#[ignore = "needs sgdisk"]
fn the_backup_stands_in_even_on_a_larger_disk() {
    for (offset, damage) in [(512, "header"), (540, "header"), (1100, "entry array")] {
        for size in [8 * MIB, 12 * MIB] {
            let mut bytes = disk(GPT, size);
            bytes[offset] ^= 1;
            let table = read(&bytes).unwrap().unwrap();
            assert_eq!((table.damage(), extents(&table)), (Some(damage), vec![(1, 1, 1), (3, 2, 1)]));
        }
    }
}

#[test]
#[ignore = "needs sgdisk"]
fn an_older_images_backup_is_never_taken() {
    let mut bytes = disk("truncate -s 12M disk; sgdisk -n 1:0:0 disk", 12 * MIB);
    bytes[..4 * MIB as usize].copy_from_slice(&disk(GPT, 4 * MIB));
    bytes[540] ^= 1;
    assert_eq!(
        read(&bytes).err().unwrap().cause(),
        "the primary GPT header is damaged, and so is the backup"
    );
}

#[test]
#[ignore = "needs sgdisk and sfdisk"]
fn an_image_for_another_sector_size_is_named() {
    for command in [GPT, "echo ,6M | sfdisk -q disk"] {
        let error = Table::read(&Reader::of_bytes(disk(command, 8 * MIB)), 4096).err().unwrap();
        assert_eq!(
            error.cause(),
            "the image was made for 512-byte sectors, but the disk has 4096-byte sectors"
        );
    }
}

#[test]
#[ignore = "needs sgdisk and sfdisk"]
fn a_grown_table_satisfies_the_real_tools_and_is_not_written_again() {
    let moved_entries = GPT.replace("sgdisk", "sgdisk -j 64");
    for (command, last) in [(GPT, (3, 2, 13)), (&moved_entries, (3, 2, 13)), (MBR, (6, 5, 11))] {
        let mut bytes = disk(command, 16 * MIB);
        grow(&mut bytes);
        assert_eq!(extents(&read(&bytes).unwrap().unwrap()).last(), Some(&last));
        assert_eq!(growth(&bytes).patches, []);
        let scratch = Scratch::new();
        std::fs::write(scratch.path("disk"), bytes).unwrap();
        let verdict = run(&scratch, "sfdisk --verify disk 2>&1");
        assert!(verdict.starts_with("disk:\nNo errors detected."), "{verdict}");
    }
}

#[test]
#[ignore = "needs sgdisk"]
fn growth_resumes_whichever_sectors_reached_the_disk() {
    let original = disk(GPT, 10 * MIB);
    let patches = growth(&original).patches;
    let mut finished = original.clone();
    grow(&mut finished);
    crate::testing::property::check(60, |random| {
        let mut bytes = original.clone();
        let torn = random.below(patches.len());
        for (index, patch) in patches.iter().enumerate().take(torn + 1) {
            for (sector, new) in patch.bytes.chunks(512).enumerate() {
                if index < torn || random.below(2) == 0 {
                    put(&mut bytes[patch.offset as usize + sector * 512..], 0, new);
                }
            }
        }
        grow(&mut bytes);
        assert!(bytes == finished);
    });
}

fn refusal_to_grow(bytes: Vec<u8>) -> String {
    let table = read(&bytes).unwrap().unwrap();
    let outcome = table.grow(&Reader::of_bytes(bytes), 16 * MIB, table.partitions.last().unwrap());
    outcome.err().unwrap().cause().into()
}

#[test]
fn growth_is_refused_where_a_partition_overlaps_another_or_the_table() {
    for (first, length, cause) in [(2, 9, "overlaps partition 2"), (0, 4, "overlaps the partition table")] {
        let mut bytes = vec![0; 8192];
        put(&mut bytes, 450, &[0x83, 0, 0, 0, first, 0, 0, 0, length]);
        put(&mut bytes, 466, &[0x83, 0, 0, 0, 4, 0, 0, 0, 2]);
        put(&mut bytes, 510, &[0x55, 0xaa]);
        assert_eq!(refusal_to_grow(bytes), format!("partition 1 {cause}"));
    }
}

#[test]
#[ignore = "needs sgdisk"]
fn growth_never_writes_entries_where_a_wrong_header_points() {
    let (sound, damaged) = (disk(GPT, 8 * MIB), "the primary GPT header is damaged");
    let in_boot = "partition 1 overlaps the partition table";
    for (lba, cause) in [(1, damaged), (2048, in_boot), (4096, damaged), (u64::MAX, damaged)] {
        let mut bytes = sound.clone();
        let header = &mut bytes[512..604];
        put(header, 72, &lba.to_le_bytes());
        put(header, 16, &[0; 4]);
        let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(header);
        put(header, 16, &checksum.to_le_bytes());
        assert_eq!(refusal_to_grow(bytes), cause);
    }
}

#[test]
fn random_first_sectors_are_refused_or_give_sane_partitions() {
    crate::testing::property::check(2000, |random| {
        let mut bytes = vec![0; 8192];
        for sector in bytes.chunks_mut(512) {
            sector[510..].copy_from_slice(&[0x55, 0xaa]);
            for entry in sector[446..510].chunks_mut(16) {
                entry[4] = random.pick(&[0x05, 0x83, 0x83]);
                entry[8] = random.below(8) as u8;
                entry[12] = random.below(3) as u8;
            }
            random.damage(&mut sector[446..]);
        }
        if let Ok(Some(table)) = read(&bytes) {
            assert!(table.partitions.iter().all(|partition| partition.size > 0 && partition.number <= 255));
        }
    });
}
