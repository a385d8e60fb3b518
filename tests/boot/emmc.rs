//! `write_protect = yes`, on disks that are no eMMC.

use rig::{Ab, Boot, Bus, Drive, Image};

const CMDLINE: &str = "slotinit.slot=a slotinit.write_protect=yes slotinit.grow=yes slotinit.log=debug";

#[test]
fn it_comes_after_growth_and_an_sd_card_only_gets_a_warning() {
    let Ab { system_a, persistent, .. } = Ab::probe();
    let disk =
        Image::gpt(&[("gap", &Image::blank(15)), ("system_a", &system_a), ("persistent", &persistent)]);
    // As on a stock eMMC image, the table's entries lie just past what is protected.
    let disk = disk.with("sgdisk -d 1 -j 16384 $IMAGE").padded(128);
    let guest = Boot::new(Drive::new(&disk, Bus::Sd), CMDLINE).boots();
    let (_, after_growth) = guest.log.rsplit_once("write to /dev/mmcblk0\n").expect("the table did not grow");
    assert!(after_growth.contains("write-protect the first 8388608 bytes of mmcblk0"), "{}", guest.log);
    guest.is_healthy_in("a").log.says("cannot write-protect the table of mmcblk0: it is not an eMMC");
    guest.power_off();
    assert!(disk.run("sgdisk -v $IMAGE").contains("No problems found"));
}

#[test]
fn a_partition_is_never_protected_along_with_the_table() {
    let guest = Boot::new(&Ab::probe().disk(), CMDLINE).boots();
    guest
        .is_healthy_in("a")
        .log
        .says("the first 8 MiB hold more than the table")
        .lacks("write-protect the first");
}
