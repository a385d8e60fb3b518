//! `root=gpt-auto`.

use rig::{Boot, Image, Tree};

#[test]
fn the_newest_root_of_this_architecture_boots_and_its_flags_count() {
    let root = Tree::probe().ext4("", 16);
    let labels = ["os_9", "os_10", "os_11", "_empty", "os_12"];
    // 8304 is the root of x86-64, and 8305 that of ARM64. Bit 60 is read-only, and 63 no-auto.
    let disk = Image::gpt(&labels.map(|label| (label, &root)))
        .with("sgdisk -t 1:8304 -t 2:8304 -t 3:8304 -t 4:8304 -t 5:8305 -A 2:set:60 -A 3:set:63 $IMAGE");
    let guest = Boot::new(&disk, "root=gpt-auto rw").boots();
    assert_eq!(guest.mount("/").to_string(), "/ /dev/vda2 ext4 ro");
}

#[test]
fn a_disk_without_such_a_partition_says_so() {
    let disk = Image::gpt(&[("root", &Tree::probe().erofs())]);
    Boot::new(&disk, "root=gpt-auto rootwait=0").fails().says("no discoverable root partition on vda");
}
