//! The kernel's own words, on a root that is no slot.

use rig::{Boot, Image, Tree};

const UUID: &str = "6f0a1c52-9d3e-4b7a-8c21-5e4f3a2b1c0d";

/// Partition 1 is empty, and 2 is ext4 with the label `my root`.
fn disk() -> Image {
    let root = Tree::probe().ext4("my root", 8).with(&format!("tune2fs -U {UUID} $IMAGE"));
    Image::gpt(&[("other", &Image::blank(1)), ("the root", &root)])
}

/// The forms that need a kernel's device numbers, and one of each kind of search. `slotctl explain`
/// has a test of all the rest.
#[test]
fn root_is_found_in_each_form() {
    let disk = disk();
    let forms = [
        "root=254:2".into(),
        "root=fe02".into(),
        format!("root=PARTUUID={}/PARTNROFF=1", disk.partuuid(1).to_uppercase()),
        format!("root=/dev/vda1 root=UUID={UUID}"),
        "root=/dev/disk/by-label/my\\x20root".to_owned(),
    ];
    for form in forms {
        let guest = Boot::new(&disk, &form).boots();
        assert_eq!(guest.tree(), ["/ /dev/vda2 ext4 ro"], "{form}");
        assert_eq!((&guest.status["layout"], guest.status["slot"].is_null()), (&"plain".into(), true));
    }
}

#[test]
fn a_plain_root_takes_rw_and_rootflags() {
    let cmdline = "\"root=PARTLABEL=the root\" ro rw rootfstype=erofs,ext4 rootflags=noatime,nodev,commit=7";
    let root = Boot::new(&disk(), cmdline).boots().mount("/");
    assert_eq!(
        (root.options.as_str(), root.superblock_options.as_str()),
        ("rw,nodev,noatime", "rw,commit=7")
    );
}

#[test]
fn squashfs_is_found_on_an_mbr_disk_after_rootdelay() {
    let disk = Image::mbr(&[&Image::blank(1), &Tree::probe().squashfs()]);
    let guest = Boot::new(&disk, "root=PARTUUID=0BADCAFE-02 rw rootdelay=1 rootwait").boots();
    assert_eq!(guest.tree(), ["/ /dev/vda2 squashfs ro"]);
    guest.log.says("waiting 1 s, as rootdelay asks");
}

#[test]
fn quiet_keeps_the_console_clear_and_an_unknown_key_names_the_nearest() {
    let guest = Boot::new(&disk(), "root=/dev/vda2 quiet slotinit.timout=3").boots();
    guest.log.says("unknown key slotinit.timout; the nearest is slotinit.timeout").says("booting vda2");
    guest.log.lacks("mount the root");
    guest.console().lacks("slotinit:");
}

#[test]
fn debug_shows_every_step_despite_the_kernels_rate_limit() {
    let guest = Boot::new(&disk(), "root=/dev/vda2 loglevel=7 slotinit.log=debug").boots();
    let lines = Vec::from_iter(guest.log.lines().map(|line| line.split_once("] ").unwrap().1));
    assert!(lines.len() > 10, "the kernel takes 10 records from one open file");
    let kmsg = guest.run("dmesg");
    for line in lines {
        kmsg.says(line);
    }
    guest.console().says("slotinit: mount the root");
}
