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
