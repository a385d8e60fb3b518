//! The init that is built with no optional feature.

use rig::{Ab, Boot, Tree, host};

#[test]
fn it_boots_a_verified_slot() {
    let system = Tree::probe().erofs();
    let cmdline = format!("slotinit.slot=a roothash={}", system.append_verity(""));
    let guest = Boot::new(&Ab::of_image(system).disk(), cmdline).init(&host::least_init()).boots();
    assert_eq!(guest.is_healthy_in("a").status["verified"], true);
}

#[test]
fn it_names_the_feature_that_a_boot_needs() {
    let boot = Boot::new(&Tree::probe().erofs(), "root=/dev/vda ostree=/ostree/boot.0/os/sum/0");
    boot.init(&host::least_init()).fails().says("built without the `ostree` feature");
}

#[test]
fn it_does_not_wait_for_a_name_that_it_cannot_know() {
    let boot = Boot::new(&Tree::probe().erofs(), "root=/dev/disk/by-id/virtio-one rootwait");
    let console = boot.init(&host::least_init()).fails();
    console.says("/dev/disk/by-id or by-path: this slotinit was built without the `udev-names` feature");
}
