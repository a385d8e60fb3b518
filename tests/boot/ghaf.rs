//! Ghaf's layout, under OVMF and systemd-boot.

use rig::ghaf::{Release, initramfs};
use rig::{Boot, Guest, Image, Tree};

#[track_caller]
fn runs(guest: &Guest, release: &Release) {
    guest.is_healthy_in(release.revision);
    assert_eq!(guest.status["verified"], true);
    assert_eq!(guest.tree(), ["/ tmpfs tmpfs rw", "/nix/store /dev/mapper/nix-store erofs ro"]);
    guest.mapping("nix-store").table.says(&release.verity.hash);
    assert_eq!(guest.run("readlink /run/booted-system"), format!("/nix/store/system-{}", release.revision));
    let active = guest.run("echo $(lvm lvs --noheadings -o lv_name --select lv_active=active)");
    assert_eq!(active, format!("root_{0} verity_{0}", release.name()));
}

#[test]
fn an_update_boots_and_a_corrupt_one_falls_back_after_three_tries() {
    let (one, two, three) = (Release::new("1.0"), Release::new("2.0"), Release::new("3.0").corrupted());
    let disk = Image::gpt(&[("ESP", &one.esp(&initramfs())), ("luks", &one.pool())]);
    let updates = three.add_to(two.add_to(Tree::empty())).erofs();
    disk.explained("--strict").says("Boots slot 1.0 (layout ghaf, verified)");
    let machine = || Boot::from_ovmf(&disk).drive(&updates);

    let guest = machine().boots();
    runs(&guest, &one);
    guest.run(&format!("ota-update install empty_0 {}", two.name())).says(&two.entry("+3"));
    guest.power_off();

    let guest = machine().boots();
    runs(&guest, &two);
    guest.run(&format!(
        "ota-update bless {}; ota-update install {} {}",
        two.name(),
        one.name(),
        three.name()
    ));
    guest.power_off();

    for _ in 0..3 {
        machine().start().end_under_ovmf().says("Kernel panic - not syncing: dm-verity device corrupted");
    }
    let guest = machine().boots();
    runs(&guest, &two);
    assert_eq!(guest.run("ota-update list"), format!("{} {}", two.entry(""), three.entry("+0-3")));
}

#[test]
fn the_pool_may_be_inside_luks_and_the_loader_picks_among_cloned_disks() {
    let (release, mut initramfs) = (Release::new("1.0"), initramfs());
    initramfs.add_file("/etc/crypttab", "crypted PARTLABEL=luks /etc/key");
    initramfs.add_file("/etc/key", Image::KEY);
    let pool = release.pool().luks("");
    let [clone, disk] =
        [Image::blank(1), release.esp(&initramfs)].map(|esp| Image::gpt(&[("ESP", &esp), ("luks", &pool)]));
    let guest = Boot::from_ovmf(&clone).drive(&disk).boots();
    runs(&guest, &release);
    assert_eq!(guest.run("ls /sys/block/dm-0/slaves"), "vdb2");
    assert_eq!(guest.status["devices"]["disk"], "/dev/vdb");
}

#[test]
fn a_missing_version_fails_with_those_that_are_installed_even_under_rootwait() {
    let release = Release::new("1.0");
    let cmdline = release.cmdline().replace("revision=1.0", "revision=2.0") + " rootwait slotinit.timeout=2";
    let console = Boot::new(&release.pool(), cmdline).fails();
    console
        .says("no device /dev/mapper/pool-root_2.0_")
        .says(&format!("installed versions: {}\n", release.name()));
}
