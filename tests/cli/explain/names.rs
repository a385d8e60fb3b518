//! The ways to name a root, and the example configs.

use super::{EVERY_DRIVER, EVERY_FEATURE, desk, json, pack, partition};
use crate::support::{Desk, assert_says, shell};

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn every_form_of_root_finds_the_same_partition() {
    let desk = desk();
    let (uuid, partuuid) = ("6f0a1c52-9d3e-4b7a-8c21-5e4f3a2b1c0d", "0c1d2e3f-4a5b-4c6d-8e7f-901234abcdef");
    shell(&desk, &format!("mke2fs -q -t ext4 -L system -U {uuid} -d root ext4.img 8M"));
    partition(&desk, &["boot=boot.img", "main=ext4.img"]);
    shell(&desk, &format!("sgdisk -u 2:{partuuid} disk.img"));

    let tags = [("partlabel", "main"), ("partuuid", partuuid), ("uuid", uuid), ("label", "system")];
    let mut forms = ["/dev/sda2", "8:2", "802", "0x802"].map(String::from).to_vec();
    forms.extend(tags.map(|(tag, value)| format!("{}={value}", tag.to_uppercase())));
    forms.extend(tags.map(|(tag, value)| format!("/dev/disk/by-{tag}/{value}")));
    forms.push(format!("UUID={}", uuid.to_uppercase()));
    for form in forms {
        let verdict = json(&desk, "sda=disk.img", &format!("root={form}"), 0);
        assert_eq!(verdict["devices"]["root"], "/dev/sda2", "{form}");
    }
}

#[test]
#[ignore = "needs openssl"]
fn each_layout_has_an_example_config_that_builds() {
    let desk = Desk::new();
    shell(&desk, "openssl genpkey -algorithm ed25519 | openssl pkey -pubout -out public.pem");
    for layout in ["plain", "ab", "overlay", "ostree", "ghaf"] {
        let example = format!("{}/initramfs/{layout}.conf", env!("CARGO_MANIFEST_DIR"));
        desk.write("example.conf", std::fs::read(example).unwrap());
        pack(&desk, EVERY_FEATURE, EVERY_DRIVER, "--config example.conf --add public.pem:/etc/release.pem");
        assert!(desk.succeeds("inspect initramfs.img").contains(&format!("layout = {layout}")), "{layout}");
    }
}

#[test]
#[ignore = "needs the disk tools"]
fn blkdevparts_gives_a_disk_its_partitions() {
    let desk = desk();
    shell(&desk, "truncate -s 12M raw.img; dd if=root.img of=raw.img bs=1M seek=3 conv=notrunc status=none");
    let table = "blkdevparts=mmcblk0:1M(boot)ro,0x100000@2M(system_a),-(system_b)";
    let verdict = json(&desk, "mmcblk0=raw.img", &format!("{table} slotinit.slot=b"), 0);
    assert_eq!(verdict["devices"]["system"], "/dev/mmcblk0p3");
    assert_says(&verdict["unchecked"].to_string(), "CONFIG_CMDLINE_PARTITION");
}

#[test]
#[ignore = "needs the disk tools"]
fn what_only_the_kernel_makes_is_unchecked_and_no_fault() {
    let desk = desk();
    for cmdline in ["ubi.mtd=0 root=ubi0:rootfs", "root=/dev/dm-0 dm-mod.create=\"a,,,ro,0 8 linear 8:1 0\""]
    {
        assert_eq!(json(&desk, "disk.img", cmdline, 0)["complete"], false, "{cmdline}");
    }
}
