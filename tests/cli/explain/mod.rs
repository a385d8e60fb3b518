//! `slotctl explain`, on disks made by the real tools.

mod boards;
mod boots;
mod containers;
mod faults;
mod files;
mod inputs;
mod layouts;
mod luks;
mod lvm;
mod names;

use serde_json::Value;

use crate::build::elf;
use crate::support::{Desk, assert_says, finish, shell};

const SLOT_A: &str = "slotinit.slot=a";
const EVERY_FEATURE: &str = "luks,lvm,ostree,ghaf,seal";
const EVERY_DRIVER: &str = "erofs ext4 vfat overlay dm-mod dm-verity dm-crypt";
const WITH_ALL: &str = "disk.img --initramfs initramfs.img --rootfs root";

/// A desk with the tree `root`, and an A/B `disk.img` that has its image in both slots.
fn desk() -> Desk {
    let desk = Desk::new();
    desk.write("root/sbin/init", elf::plain(elf::AARCH64));
    shell(&desk, "chmod +x root/sbin/init");
    desk.write("root/etc/machine-id", "");
    shell(
        &desk,
        "mkdir -p root/var root/home root/persistent root/data root/boot/firmware root/bootfs
        mkfs.erofs --quiet root.img root
        mke2fs -q -t ext4 -L PERSISTENT data.img 8M
        mkfs.vfat -C -n BOOT boot.img 1024",
    );
    let slots = ["system_a=root.img", "system_b=root.img"];
    partition(
        &desk,
        &[&["boot_a=boot.img", "boot_b=boot.img"], &slots[..], &["persistent=data.img"]].concat(),
    );
    desk
}

/// Makes `disk.img`, with a partition of 10 MiB for each `LABEL=FILE`.
fn partition(desk: &Desk, partitions: &[&str]) {
    let (mut table, mut copies) = (String::new(), String::new());
    for (index, partition) in partitions.iter().enumerate() {
        let ((label, file), number, start) = (partition.split_once('=').unwrap(), index + 1, 1 + 10 * index);
        table += &format!(" -n {number}:{start}M:+10M -c {number}:{label}");
        copies += &format!("dd if={file} of=disk.img bs=1M seek={start} conv=notrunc,sparse status=none\n");
    }
    let size = 2 + 10 * partitions.len();
    shell(desk, &format!("rm -f disk.img; truncate -s {size}M disk.img; sgdisk{table} disk.img\n{copies}"));
}

/// Makes `initramfs.img`, for a kernel that has `built_in` and no modules.
fn pack(desk: &Desk, features: &str, built_in: &str, options: &str) {
    let marker = format!("slotinit-build: {} features={features}\0", env!("CARGO_PKG_VERSION"));
    desk.write("init", [elf::plain(elf::AARCH64), marker.into()].concat());
    let list: String = built_in.split(' ').map(|name| format!("kernel/{name}.ko\n")).collect();
    desk.write("lib/modules/6.1.0/modules.builtin", list);
    desk.write("lib/modules/6.1.0/modules.dep", "");
    desk.succeeds(&format!("build -o initramfs.img --init init --modules-dir lib/modules/6.1.0 {options}"));
}

/// What `explain` prints on stdout, where it must exit with `code`.
#[track_caller]
fn explain(desk: &Desk, options: &str, cmdline: &str, code: i32) -> String {
    finish(desk.command(&format!("explain {options}")).args(["--cmdline", cmdline]), code).stdout
}

#[track_caller]
fn json(desk: &Desk, options: &str, cmdline: &str, code: i32) -> Value {
    let verdict: Value =
        serde_json::from_str(&explain(desk, &format!("{options} --json"), cmdline, code)).unwrap();
    assert_eq!(verdict["boots"], code == 0);
    verdict
}

/// One field of each object in a list.
fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|item| item[key].as_str().unwrap()).collect()
}

/// Makes the tree `hashes.img` for `root.img`, and gives its root hash.
fn hash_root(desk: &Desk) -> String {
    shell(desk, "veritysetup format root.img hashes.img --root-hash-file hash >/dev/null; cat hash")
}
