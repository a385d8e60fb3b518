//! `format = yes` spares whatever could be recovered.

use rig::{Ab, Boot, Drive, Guest, Image, Tree, WriteLog};

use crate::encryption::encrypting_root;

const NOT_BLANK: &str = "vda2 holds no file system that we know, and is not blank";

fn disk(data: &Image) -> Image {
    Image::gpt(&[("system_a", &encrypting_root().tools("mkfs.btrfs").erofs()), ("persistent", data)])
}

fn boot(drive: impl Into<Drive>, config: &str) -> Boot {
    Boot::new(drive, "slotinit.slot=a").config(format!("format = yes\n{config}")).modules("btrfs")
}

fn made_by(command: &str, mebibytes: u64) -> Image {
    Image::blank(mebibytes).with(&format!("{command} $IMAGE"))
}

fn without_start(image: Image, mebibytes: usize, fill: u8) -> Image {
    image.overwritten(0, &vec![fill; mebibytes << 20])
}

#[track_caller]
fn spares(disk: &Image, boot: Boot) -> Guest {
    let before = disk.checksum();
    let guest = boot.boots();
    guest.run("sync");
    assert_eq!(disk.checksum(), before, "{}", guest.log);
    guest
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn a_btrfs_without_its_superblock_can_still_be_recovered_after_a_boot() {
    let disk = disk(&made_by("mkfs.btrfs", 128).overwritten(64 << 10, &[0; 4096]));
    let guest = spares(&disk, boot(&disk, "data_fstype = btrfs"));
    guest.degraded().says(NOT_BLANK);
    guest.log.says("recover it with btrfs rescue super-recover");
    drop(guest);
    // Nor is it encrypted.
    let crypttab = "data PARTLABEL=persistent /etc/secret";
    spares(&disk, boot(&disk, "").file("/etc/crypttab", crypttab)).degraded().says("cannot unlock data");
    // It exits with 2 when it has mended one.
    disk.partition(2).run("btrfs rescue super-recover -y $IMAGE || test $? = 2; btrfs check $IMAGE");
}

#[test]
fn nothing_that_has_lost_its_start_is_formatted() {
    let physical = Image::blank(45);
    Image::run_lvm(&[&physical], "lvm pvcreate --pvmetadatacopies 2 $PV0; lvm vgcreate pool $PV0");
    for (name, data) in [
        ("f2fs", without_start(made_by("mkfs.f2fs", 64), 1, 0)),
        ("xfs", without_start(made_by("mkfs.xfs", 301), 4, 0xff).padded(400)),
        ("btrfs", without_start(made_by("mkfs.btrfs --mixed", 32), 1, 0)),
        ("ext4", without_start(made_by("mke2fs -t ext4 -b 1024", 64), 16, 0)),
        ("LVM", without_start(physical, 1, 0)),
        ("a GPT", without_start(made_by("sgdisk -n 1:0:0", 21), 1, 0)),
    ] {
        let disk = disk(&data);
        let guest = spares(&disk, boot(&disk, ""));
        guest.degraded().says(NOT_BLANK);
        guest.log.says(&format!("a part of {name} lies at byte"));
    }
}

#[test]
fn the_advised_wipe_is_enough() {
    let disk = disk(&without_start(made_by("mkfs.btrfs", 128), 1, 0));
    let guest = boot(&disk, "").boots();
    guest.degraded().says(NOT_BLANK);
    guest.run(guest.log.split_once("wipe it: ").unwrap().1.lines().next().unwrap());
    drop(guest);
    assert_eq!(boot(&disk, "").boots().is_healthy_in("a").mount("/var").fstype, "ext4");
}

#[test]
fn noise_behind_a_blank_start_is_formatted() {
    let noise = Image::blank(0).with("head -c 32M /dev/zero | openssl enc -aes-128-ctr -K 0 -iv 0 >$IMAGE");
    boot(&disk(&without_start(noise, 1, 0)), "").boots().is_healthy_in("a");
}

#[test]
fn a_slot_whose_start_was_zeroed_is_empty() {
    let system = without_start(Tree::probe().image("mke2fs -qt ext4 -b 1024 -d . $IMAGE 16M"), 1, 0);
    Boot::new(&Ab::of_image(system).disk(), "slotinit.slot=a").fails().says("is empty");
}

/// mkfs.btrfs erases our mark, and leaves trees and a mirror behind.
#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn an_interrupted_mkfs_btrfs_begins_again_even_twice() {
    let record = |disk: &Image| {
        let log = Image::blank(0);
        boot(Drive::from(&disk.clone()).logged(&log), "data_fstype = btrfs")
            .start()
            .guest()
            .is_healthy_in("a");
        WriteLog::read(&log)
    };
    let mut disk = disk(&Image::blank(128));
    // In its trees; then twice before its first superblock, with the earlier trees still there.
    for (flushes, seed) in [(7, 0), (2, 1), (2, 2), (12, 3)] {
        disk = record(&disk).cut(&disk, flushes, seed);
    }
    record(&disk);
}
