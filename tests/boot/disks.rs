//! Twin, late, broken and mislabelled disks.

use rig::{Ab, Boot, Bus, Drive, Image, Tree};

#[test]
fn clones_fail_by_name_unless_one_is_chosen() {
    let first = Ab::probe().disk();
    let second = first.clone();
    let boot = |choice: &str| Boot::new(&first, format!("slotinit.slot=a {choice}")).drive(&second);
    let console = boot("").fails();
    console
        .says("more than one disk has the root: vda, vdb")
        .says("vdb is at /devices/pci0000:00/0000:00:11.0/");

    let untouched = first.checksum();
    let guest = boot("slotinit.disk=0000:00:11.0").unforeseen().boots();
    assert!(
        guest.is_healthy_in("a").tree().iter().all(|mount| mount.contains(" /dev/vdb")),
        "{:#?}",
        guest.tree()
    );
    assert_eq!(first.checksum(), untouched);
}

#[test]
fn the_disks_of_one_driver_are_named_in_the_order_of_their_bus() {
    let boot = Boot::new(&Tree::probe().erofs(), "root=/dev/vda");
    let guest = (1..=12).fold(boot, |boot, mebibytes| boot.drive(&Image::blank(mebibytes))).boots();
    let sizes =
        guest.run("for size in /sys/block/vd[b-z]/size; do printf %s. $(($(cat $size) / 2048)); done");
    assert_eq!(sizes, "1.2.3.4.5.6.7.8.9.10.11.12.");
}

#[test]
fn a_twin_on_another_bus_is_seen_although_its_driver_is_slower() {
    let disk = Ab::probe().disk();
    let boot = Boot::new(&disk, "slotinit.slot=a").drive(Drive::new(&disk.clone(), Bus::Nvme));
    boot.fails().says("more than one disk has the root: nvme0n1, vda");
}

#[test]
fn the_data_never_comes_from_another_disk_unless_it_is_named() {
    let without_data = Ab::probe().disk().with("sgdisk -d 6 $IMAGE");
    let other = Ab::probe().disk();
    let boot = |setting: &str| {
        Boot::new(&without_data, format!("slotinit.slot=a slotinit.disk=vda {setting}")).drive(&other)
    };
    boot("").boots().degraded().says("no partition labelled persistent on vda");
    assert_eq!(
        boot("slotinit.data=LABEL=PERSISTENT").boots().is_healthy_in("a").mount("/var").source,
        "/dev/vdb6"
    );
}

#[test]
fn a_label_or_uuid_that_fits_two_partitions_fails() {
    let disk = Ab::probe().disk();
    let uuid = disk.partition(4).run("blkid -p -o value -s UUID $IMAGE");
    Boot::new(&disk, format!("root=UUID={uuid}"))
        .fails()
        .says("on vda: vda4, vda5")
        .says("use PARTLABEL= or PARTUUID=");
    let console = Boot::new(&disk.with("sgdisk -c 5:system_a $IMAGE"), "slotinit.slot=a").fails();
    console
        .says("more than one partition labelled system_a on vda: vda4, vda5")
        .says("4 system_a, 5 system_a");
}

#[test]
fn an_empty_slot_fails() {
    let disk = Ab { system_b: Image::blank(4), ..Ab::probe() }.disk();
    Boot::new(&disk, "slotinit.slot=b").fails().says("boot failed: slot b (vda5) is empty");
}

#[test]
fn a_disk_that_appears_after_8_seconds_boots() {
    let mut vm =
        Boot::new(Drive::new(&Ab::probe().disk(), Bus::Usb).unplugged(), "slotinit.slot=a quiet").start();
    vm.expect("slotinit: waiting up to 30 s: no disk");
    std::thread::sleep(std::time::Duration::from_secs(6));
    vm.plug(0);
    vm.guest().is_healthy_in("a");
}

#[test]
fn a_disk_that_never_appears_names_the_controller_without_a_driver() {
    let boot = Boot::new(Drive::new(&Ab::probe().disk(), Bus::Nvme), "slotinit.slot=a rootwait=1");
    let console = boot.only_modules("erofs").unforeseen().fails();
    console
        .says("boot failed: no disk after 1 s")
        .says("storage controller 0000:00:10.0")
        .says("--module nvme");
}

#[test]
fn a_rare_controller_is_known_by_its_vendor_and_device() {
    let boot = Boot::new(&Ab::probe().disk(), "root=/dev/sda1 rootwait=1").qemu(["-device", "lsi53c895a"]);
    boot.unforeseen().fails().says("has no driver: pack it with slotctl build --module sym53c8xx\n");
}

#[test]
fn an_unrelated_bad_disk_costs_one_line_at_most() {
    let noise = Image::blank(0).with("head -c 4M /dev/zero | openssl enc -aes-128-ctr -K 0 -iv 0 >$IMAGE");
    let failing = Drive::from(&Image::blank(4)).unreadable();
    let no_medium = Drive::new(&Image::blank(0), Bus::Scsi);
    let boot =
        Boot::new(&noise, "slotinit.slot=a").drive(failing).drive(no_medium).drive(&Ab::probe().disk());
    let guest = boot.unforeseen().boots();
    guest.is_healthy_in("a").log.says("vdb: ").says("I/O error");
    for disk in ["vda", "vdb", "sda"] {
        assert!(guest.log.matches(disk).count() <= 1, "{}", guest.log);
    }
}

#[test]
fn a_damaged_primary_table_boots_from_the_backup() {
    for (offset, part) in [(512 + 40, "header"), (1024 + 3 * 128 + 60, "entry array")] {
        let disk = Ab::probe().disk().overwritten(offset, b"damage");
        let table = disk.run("head -c 1M $IMAGE | cksum");
        let guest = Boot::new(&disk, "slotinit.slot=a").boots();
        guest
            .is_healthy_in("a")
            .log
            .says(&format!("vda: the primary GPT {part} is damaged; using the backup"));
        assert_eq!(guest.run("ls /sys/block/vda | grep -c vda"), "6");
        assert_eq!(disk.run("head -c 1M $IMAGE | cksum"), table);
    }
}

#[test]
fn an_image_on_a_larger_disk_boots_and_its_table_is_left_alone() {
    let disk = Ab::probe().disk().padded(200);
    let tables = "(head -c 1M $IMAGE; tail -c 158M $IMAGE) | cksum";
    let before = disk.run(tables);
    Boot::new(&disk, "slotinit.slot=a").boots().is_healthy_in("a");
    assert_eq!(disk.run(tables), before);
}

#[test]
fn an_image_for_other_sectors_is_named() {
    let console =
        Boot::new(Drive::from(&Ab::probe().disk()).sector_size(4096), "slotinit.slot=a rootwait=0").fails();
    console.says("512-byte sectors").says("4096");
}

#[test]
fn a_hostile_label_stays_plain_text() {
    let disk = Image::gpt(&[("root", &Tree::probe().erofs())]).with("sgdisk -c 1:$'a\\e[2J\\nb\"' $IMAGE");
    Boot::new(&disk, "slotinit.slot=a rootwait=0").fails().says("1 a\\x1b[2J\\x0ab\"");
}
