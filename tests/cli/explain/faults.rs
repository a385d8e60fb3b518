//! Mistakes, each told in the boot's own words.

use super::*;

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_wrong_label_is_the_error_that_the_deadline_would_give() {
    let desk = desk();
    shell(&desk, "sgdisk -c 4:System_B disk.img");
    let expected = "\
slotinit: boot failed: no partition labelled system_b on vda after 7 s
  vda (GPT): 1 boot_a, 2 boot_b, 3 system_a, 4 System_B, 5 persistent
  labels are case-sensitive: rename partition 4, or list it in /boot/slot.map
";
    assert_eq!(explain(&desk, "disk.img", "slotinit.slot=b rootwait=7", 1), expected);
    let error = &json(&desk, "disk.img", "slotinit.slot=b", 1)["error"];
    assert_eq!(error["cause"], "no partition labelled system_b on vda after 30 s");
    assert_eq!(error["details"].as_array().unwrap().len(), 2);

    let endless = explain(&desk, "data.img", "root=PARTLABEL=other rootwait", 1);
    assert_says(&endless, "slotinit: waiting without limit: no partition labelled other on vda\n");
    assert_says(&explain(&desk, "disk.img disk.img", SLOT_A, 1), "more than one disk has the root: vda, vdb");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_missing_module_stops_the_root_and_degrades_the_data() {
    let desk = desk();
    pack(&desk, EVERY_FEATURE, "ext4 vfat", "");
    let failure = explain(&desk, WITH_ALL, SLOT_A, 1);
    assert_says(&failure, "cannot mount the root: /dev/vda3 as erofs: the kernel has no driver for it");
    assert_says(&failure, "slotctl build --module erofs");

    pack(&desk, EVERY_FEATURE, "erofs vfat", "");
    let degraded = json(&desk, WITH_ALL, SLOT_A, 0);
    assert_says(degraded["degraded"][0].as_str().unwrap(), "/dev/vda5 as ext4: the kernel has no driver");
    assert!(each(&degraded["steps"], "name").contains(&"keep /var in RAM"));
    assert_says(&explain(&desk, WITH_ALL, SLOT_A, 0), "slotctl build --module ext4");
    explain(&desk, WITH_ALL, "slotinit.slot=a slotinit.on_data_failure=fail", 1);

    // This kernel has erofs built in, and ext4 as a module.
    let builder = crate::build::desk();
    builder.succeeds("build -o out.img --init init --rootfs root");
    let options = format!("disk.img --initramfs {}", builder.path("out.img").display());
    assert_says(&explain(&desk, &options, SLOT_A, 0), "Boots slot a (layout ab) into");
}

#[test]
#[ignore = "needs sgdisk, mkfs and veritysetup"]
fn a_wrong_hash_is_shown_beside_the_right_one() {
    let desk = desk();
    let (right, wrong) = (hash_root(&desk), "ab".repeat(32));
    partition(&desk, &["system_a=root.img", "verity_a=hashes.img"]);
    let failure = explain(&desk, "disk.img", &format!("{SLOT_A} roothash={wrong}"), 1);
    assert_says(&failure, &format!("does not match it\n  expected {wrong}\n  the tree's is {right}\n"));

    let cmdline = format!("{SLOT_A} roothash={right}");
    assert_eq!(
        json(&desk, "disk.img", &cmdline, 0)["disks"][0]["children"][0]["children"][0]["kind"],
        "verity"
    );
    pack(&desk, EVERY_FEATURE, "erofs dm-mod", "");
    assert_says(&explain(&desk, WITH_ALL, &cmdline, 1), "slotctl build --module dm-verity");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_seal_is_checked_with_the_packed_key() {
    let (desk, signer) = (desk(), crate::seal::desk());
    desk.write("key.pem", signer.read("public.pem"));
    desk.write("conf", "verity_key = /etc/key.pem\n");
    let packing = "--config conf --add key.pem:/etc/key.pem";
    pack(&desk, EVERY_FEATURE, EVERY_DRIVER, packing);
    desk.succeeds(&format!("seal root.img --key {}", signer.path("private.pem").display()));
    assert_says(&explain(&desk, WITH_ALL, SLOT_A, 1), "seal");
    partition(&desk, &["system_a=root.img"]);
    assert_eq!(json(&desk, WITH_ALL, SLOT_A, 0)["verified"], true);

    pack(&desk, "luks", EVERY_DRIVER, packing);
    let lack = "/etc/slotinit.conf:1: verity_key: this slotinit was built without the `seal` feature";
    assert_says(&explain(&desk, WITH_ALL, SLOT_A, 1), lack);
    assert_says(&desk.fails("explain disk.img --config conf --cmdline ro"), "pass --initramfs as well");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_rootfs_shows_what_the_image_lacks() {
    let desk = desk();
    shell(&desk, "rmdir root/var");
    let verdict = json(&desk, "disk.img --rootfs root", "slotinit.slot=a slotinit.grwo=yes", 0);
    assert_eq!(verdict["degraded"][0], "cannot keep /var: the image has no directory /var");
    assert_says(verdict["warnings"][0].as_str().unwrap(), "grwo");
    shell(&desk, "chmod -x root/sbin/init");
    let failure = explain(&desk, "disk.img --rootfs root", SLOT_A, 1);
    assert_says(&failure, "no init in slot a (vda3)\n  /sbin/init is not executable");
}
