//! Growing, formatting and resetting the data partition.

use rig::{Ab, Boot, Drive, Guest, Image, Tree};

/// Of the file system, with its own metadata.
pub fn data_mebibytes(guest: &Guest) -> u64 {
    let fields = guest.run(&format!("od -An -v -tu4 -j1028 -N24 {}", guest.mount("/persistent").source));
    let fields = Vec::from_iter(fields.split_whitespace().map(|field| field.parse::<u64>().unwrap()));
    let (blocks, block_kibibytes) = (fields[0], 1 << fields[5]);
    blocks * block_kibibytes / 1024
}

/// Partition 3 is LUKS, with `data` in a table of its own.
pub fn encrypted_data_disk(data: &Image) -> Image {
    let (system, luks) = (Tree::probe().erofs(), Image::gpt(&[("persistent", data)]).luks(""));
    Image::gpt(&[("system_a", &system), ("system_b", &system), ("userdata", &luks)])
}

fn precious() -> Image {
    Tree::empty().file("/precious", "kept").ext4("PERSISTENT", 32)
}

#[test]
fn the_last_partition_grows_to_the_end_of_the_disk() {
    let disk = Ab::probe().with_data(precious()).disk().padded(300);
    let guest = Boot::new(&disk, "slotinit.slot=a").config("grow = yes").boots();
    let start: u64 = guest.run("cat /sys/block/vda/vda6/start").parse().unwrap();
    assert_eq!(data_mebibytes(guest.is_healthy_in("a")), 300 - start / 2048 - 1);
    assert_eq!(guest.run("cat /persistent/precious"), "kept");
    guest.power_off();
    assert!(disk.run("sgdisk -v $IMAGE").contains("No problems found"));
    disk.partition(6).run("e2fsck -fn $IMAGE");
}

#[test]
fn luks_and_its_inner_table_grow_too() {
    let disk = encrypted_data_disk(&precious()).padded(300);
    let boot = || {
        let boot = Boot::new(&disk, "slotinit.slot=a slotinit.grow=yes").file("/key", Image::KEY);
        boot.file("/etc/crypttab", "userdata_crypt PARTLABEL=userdata /key").boots()
    };
    let first = boot();
    let size = data_mebibytes(first.is_healthy_in("a"));
    assert!(size > 260, "{size} MiB");
    first.power_off();

    let second = boot();
    assert_eq!((data_mebibytes(&second), &*second.run("cat /persistent/precious")), (size, "kept"));
    assert!(!second.status["steps"].to_string().contains("grow"), "{}", second.status);
}

#[test]
fn a_write_protected_table_is_a_warning() {
    let disk = Ab::probe().disk().padded(300);
    let guest = Boot::new(Drive::from(&disk).unwritable_at(1), "slotinit.slot=a slotinit.grow=yes").boots();
    guest
        .is_healthy_in("a")
        .log
        .says("cannot grow vda6: cannot write to /dev/vda")
        .says("it may be write-protected");
    assert_eq!(data_mebibytes(&guest), 32);
}

#[test]
fn only_a_blank_partition_is_formatted_and_only_on_request() {
    let boot = |disk: &Image, config| {
        Boot::new(disk, "slotinit.slot=a").config(config).build_option("--add-program", "mke2fs").boots()
    };
    let headless = Ab::probe().with_data(precious().overwritten(0, &[0; 4096])).disk();
    let before = headless.checksum();
    boot(&headless, "format = yes").degraded().says("holds no file system that we know, and is not blank");
    assert_eq!(headless.checksum(), before);

    let blank = Ab::probe().with_data(Image::blank(32)).disk();
    boot(&blank, "").degraded().says("vda6 is blank");
    boot(&blank, "format = yes").is_healthy_in("a");
    assert_eq!(blank.partition(6).run("e2label $IMAGE"), "PERSISTENT");
}

#[test]
fn a_marker_resets_the_state_but_for_what_is_to_be_kept() {
    let data = Tree::empty()
        .file("/factory-reset", "")
        .file("/calibration/lens", "kept\n")
        .file("/slots/system_a/var/lib/state", "used")
        .file("/home/user/secret", "used")
        .file("/common/etc/machine-id", "1".repeat(32));
    let immutable = "debugfs -w -R 'sif /home/user/secret flags 0x80010' $IMAGE";
    let root = Tree::probe().file("/var/lib/state", "factory");
    let disk = Ab::of(&root).with_data(data.ext4("PERSISTENT", 32).with(immutable)).disk();
    let guest = Boot::new(&disk, "slotinit.slot=a").config("reset_keep = calibration").boots();
    assert_eq!(
        guest.is_healthy_in("a").run("ls /home; cat /persistent/calibration/lens /var/lib/state"),
        "kept\nfactory"
    );
    guest.run("ls /persistent; cat /etc/machine-id").lacks("factory-reset").lacks(&"1".repeat(32));
}
