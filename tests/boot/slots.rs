//! Which slot boots, and that it is never written.

use rig::{Ab, Boot, Image, Tree};

#[test]
fn hints_that_agree_choose_the_slot() {
    let cmdline = "root=/dev/disk/by-slot/active/system rauc.slot=B androidboot.slot_suffix=_b";
    let guest = Boot::new(&Ab::probe().disk(), cmdline).boots();
    assert_eq!(guest.is_healthy_in("b").mount("/").source, "/dev/vda5");
    let links = guest.run("cd /dev/disk/by-slot; realpath active/boot active/system other/boot other/system bootconfig persistent");
    assert_eq!(links, "/dev/vda3\n/dev/vda5\n/dev/vda2\n/dev/vda4\n/dev/vda1\n/dev/vda6");
}

#[test]
fn hints_that_contradict_each_other_fail() {
    let console = Boot::new(&Ab::probe().disk(), "rauc.slot=A root=/dev/vda5").fails();
    console.says("boot failed: rauc.slot=A names slot a, but root=vda5 names slot b");
}

#[test]
fn without_labels_the_slot_map_finds_the_partitions() {
    let (Ab { system_a, system_b, persistent }, boot) = (Ab::probe(), Image::blank(1));
    let disk = Image::mbr(&[&boot, &system_a, &system_b, &persistent]);
    let map = "a.boot=::1\na.system=::2\nb.boot=::1\nb.system=::3\n";
    let guest = Boot::new(&disk, "slotinit.slot=b").file("/boot/slot.map", map).boots();
    guest.is_healthy_in("b");
    assert_eq!([guest.mount("/").source, guest.mount("/persistent").source], ["/dev/vda3", "/dev/vda4"]);
}

#[test]
fn a_slot_is_not_written_despite_rw_and_a_dirty_journal() {
    let dirty = Tree::probe().ext4("system", 16).with("debugfs -w -R 'feature needs_recovery' $IMAGE");
    let disk = Ab::of_image(dirty).disk();
    let before = disk.partition(4).checksum();
    let guest = Boot::new(&disk, "slotinit.slot=a rw").boots();
    assert_eq!(guest.is_healthy_in("a").mount("/").to_string(), "/ /dev/vda4 ext4 ro");
    assert_ne!(guest.try_run("mount -o remount,rw /").0, 0);
    guest.power_off();
    assert_eq!(disk.partition(4).checksum(), before);
}

#[test]
fn a_slot_without_an_init_fails_and_writes_nothing_but_its_record() {
    let disk = Ab::of(&Tree::probe().with("ln -sf /lib/systemd/systemd sbin/init")).disk();
    let beside_the_data = || Vec::from_iter((1..=5).map(|number| disk.partition(number).checksum()));
    let before = beside_the_data();
    let console = Boot::new(&disk, "slotinit.slot=a").unforeseen().fails();
    console
        .says("no init in slot a (vda4)")
        .says("/sbin/init leads to /lib/systemd/systemd, which does not exist");
    assert_eq!(beside_the_data(), before);
    let list = "mkdir data; debugfs -R 'rdump / data' $IMAGE; cd data; find * | sort | xargs";
    assert_eq!(disk.partition(6).run(list), "lost+found slotinit slotinit/failed-boots");
}
