//! Physical volumes made here, to be damaged and forged.

mod lvm2;

use super::physical::checksum;
use super::*;
use crate::error::Kind;
use crate::format::reader::Reader;
use crate::testing::property::check;

const PV: &str = "aaaaaa-bbbb-cccc-dddd-eeee-ffff-GGGGGG";
const AREAS: [usize; 2] = [4096, 8192];
const AREA_SIZE: usize = 2048;
const METADATA: &str = r#"vg { id = "vvvvvv-vvvv-vvvv-vvvv-vvvv-vvvv-vvvvvv" seqno = 7 extent_size = 8
    physical_volumes { pv0 { id = "aaaaaa-bbbb-cccc-dddd-eeee-ffff-GGGGGG" pe_start = 24 pe_count = 10 } }
    logical_volumes { lv { id = "llllll-llll-llll-llll-llll-llll-llllll" segment_count = 2
        status = [ "READ", "WRITE", "VISIBLE" ]
        segment1 { start_extent = 0 extent_count = 2 type = "striped" stripe_count = 1 stripes = [ "pv0", 8 ] }
        segment2 { start_extent = 2 extent_count = 1 type = "striped" stripe_count = 1 stripes = [ "pv0", 0 ] }
    } } }"#;

/// A volume with `text` in both of its areas, from byte `offset` of each.
fn image(text: &str, offset: usize) -> Vec<u8> {
    let le = |number: usize| (number as u64).to_le_bytes();
    let mut image = vec![0; 12288];
    let mut put = |at: usize, parts: &[&[u8]]| {
        let bytes = parts.concat();
        image[at..][..bytes.len()].copy_from_slice(&bytes);
    };
    put(512, &[b"LABELONE", &le(1), &le(32 << 32), b"LVM2 001", without_dashes(PV).as_bytes()]);
    put(584, &[&le(12288), &[0; 24], &le(AREAS[0]), &le(AREA_SIZE), &le(AREAS[1]), &le(AREA_SIZE)]);
    for start in AREAS {
        put(start + 4, &[b" LVM2 x[5A%r0N*>\x01\0\0\0", &le(start), &le(AREA_SIZE)]);
        put(start + 40, &[&le(offset), &le(text.len()), &checksum(text.as_bytes()).to_le_bytes()]);
        let (head, tail) = text.as_bytes().split_at(text.len().min(AREA_SIZE - offset));
        put(start + offset, &[head]);
        put(start + 512, &[tail]);
    }
    set_checksums(&mut image);
    image
}

fn set_checksums(image: &mut [u8]) {
    for (at, end) in [(528, 1024), (AREAS[0], AREAS[0] + 512), (AREAS[1], AREAS[1] + 512)] {
        let sum = checksum(&image[at + 4..end]);
        image[at..][..4].copy_from_slice(&sum.to_le_bytes());
    }
}

fn read(image: Vec<u8>) -> PhysicalVolume {
    PhysicalVolume::read(&Reader::of_bytes(image)).unwrap().unwrap()
}

fn edited(from: &str, to: &str) -> PhysicalVolume {
    assert!(METADATA.contains(from), "{from}");
    read(image(&METADATA.replace(from, to), 512))
}

fn extents(volumes: &[&PhysicalVolume]) -> Result<Vec<Extent>> {
    Group::assemble(volumes)[0].volumes[0].extents()
}

fn expected() -> Vec<Extent> {
    [(45056, 8192), (12288, 4096)].map(|(offset, length)| Extent { pv: PV.into(), offset, length }).into()
}

#[test]
fn a_record_reads_the_same_anywhere_in_the_ring_and_with_one_area_damaged() {
    check(300, |random| {
        let mut image = image(METADATA, 512 + random.below(AREA_SIZE - 512));
        let start = random.pick(&AREAS);
        random.damage(&mut image[start..][..AREA_SIZE]);
        let volume = read(image);
        assert!(volume.warnings.len() <= 1);
        assert_eq!(volume.warnings.len() + volume.copies.len(), 2);
        assert_eq!(extents(&[&volume]).unwrap(), expected());
    });
}

#[test]
fn no_label_is_none_and_a_damaged_one_is_an_error() {
    for size in [0, 511, 4096] {
        assert_eq!(PhysicalVolume::read(&Reader::of_bytes(vec![0; size])), Ok(None));
    }
    let mut image = image(METADATA, 512);
    image[550] ^= 1;
    let error = PhysicalVolume::read(&Reader::of_bytes(image)).unwrap_err();
    assert_eq!(error.cause(), "the LVM label's checksum is wrong");
}

#[test]
fn the_newest_copy_counts_and_a_tie_between_different_ones_is_ambiguous() {
    let current = read(image(METADATA, 512));
    let older = edited("seqno = 7 extent_size = 8", "seqno = 6 extent_size = 16");
    let rival = edited("extent_size = 8", "extent_size = 16");
    for (first, second) in [(&current, &older), (&older, &current), (&current, &current)] {
        assert_eq!(extents(&[first, second]).unwrap(), expected());
    }
    assert_eq!(extents(&[&current, &older, &rival]).unwrap_err().kind(), Kind::Ambiguous);
    assert_eq!(Group::assemble(&[&current, &edited("vvvvvv", "wwwwww")]).len(), 2);
}

#[test]
fn a_volume_that_cannot_be_mapped_says_why_when_asked() {
    for (from, to, cause) in [
        ("striped", "raid1", "raid1 volumes are not supported"),
        ("striped", "cache+CACHE_USES_CACHEVOL", "cache+CACHE_USES_CACHEVOL volumes are not supported"),
        ("\"pv0\", 8", "\"pvmove0\", 8", "it lies on `pvmove0`, which is not a physical volume"),
        ("\"pv0\", 8", "\"pv0\", 9", "segment1 lies outside its physical volume"),
        ("start_extent = 2", "start_extent = 3", "segment2 has no valid `start_extent`"),
        ("segment_count = 2", "segment_count = 3", "lv has no valid `segment_count`"),
    ] {
        assert_eq!(extents(&[&edited(from, to)]).unwrap_err().cause(), format!("vg/lv: {cause}"));
    }
}

#[test]
fn a_name_that_could_leave_dev_is_refused() {
    for (from, to) in [("vg {", ".. {"), ("lv {", "a/b {"), ("lv {", "\"a b\" {")] {
        let volume = edited(from, to);
        assert!(volume.copies.is_empty() && volume.warnings[0].ends_with("not a name that lvm allows"));
    }
}

#[test]
fn damage_behind_right_checksums_gives_an_error_or_sound_extents() {
    let values = ["0", "3", "-1", "36028797018963967", "18446744073709551615", "\"", "{", "}", "[]", "é", ""];
    check(3000, |random| {
        let mut words: Vec<&str> = METADATA.split_whitespace().collect();
        let index = random.below(words.len());
        words[index] = random.pick(&values);
        let mut image = image(&words.join(" "), 1536);
        if random.below(2) == 0 {
            let (start, length) = random.pick(&[(512, 160), (AREAS[0], 64)]);
            random.damage(&mut image[start..][..length]);
            set_checksums(&mut image);
        }
        let Ok(Some(volume)) = PhysicalVolume::read(&Reader::of_bytes(image)) else { return };
        for logical in Group::assemble(&[&volume]).iter().flat_map(|group| &group.volumes) {
            for Extent { offset, length, .. } in logical.extents().unwrap_or_default() {
                assert!(
                    length > 0 && (offset | length) % SECTOR == 0 && offset.checked_add(length).is_some()
                );
            }
        }
    });
}
