//! The `overlay` layout, the overlay on /etc, binds, and other people's names.

use rig::{Ab, Boot, Guest, Image, Kernel, Key, Tree};

/// vda1 and vda2 are the slots, and vda3 the data.
fn disk(system: &Image) -> Image {
    Image::gpt(&[("system_a", system), ("system_b", system), ("data", &Tree::empty().ext4("data", 32))])
}

/// As a reproducible build makes it: releases share every time and UUID.
fn release(version: u32) -> Image {
    let root = Tree::probe()
        .file("/etc/motd", format!("release {version}"))
        .file("/etc/os-release", format!("VERSION_ID={version}"));
    let uuid = "01234567-89ab-4def-8123-456789abcdef";
    root.image(&format!(
        "E2FSPROGS_FAKE_TIME=1 mke2fs -qt ext4 -b 4096 -U {uuid} -E hash_seed={uuid} -d . $IMAGE 8M"
    ))
}

#[track_caller]
fn boot(disk: &Image, slot: &str, config: &str) -> Guest {
    let guest = Boot::new(disk, format!("slotinit.slot={slot}")).config(config).boots();
    guest.is_healthy_in(slot);
    guest
}

#[test]
fn both_slots_share_the_binds_the_journal_and_the_machine_id() {
    let (disk, config) = (disk(&release(1)), "layout = overlay\nbind = /etc/app\nbind = logs:/opt/new/logs");
    let slots = || [1, 2].map(|number| disk.partition(number).checksum());
    let (before, guest) = (slots(), boot(&disk, "a", config));
    let expected = [
        "/ overlay overlay rw",
        "/data /dev/vda3 ext4 rw",
        "/etc/app /dev/vda3[/shared/etc/app] ext4 rw",
        "/etc/machine-id /dev/vda3[/common/etc/machine-id] ext4 rw",
        "/opt/new/logs /dev/vda3[/logs] ext4 rw",
        "/var/log/journal /dev/vda3[/log/journal] ext4 rw",
    ];
    assert_eq!(guest.tree(), expected);
    guest.run(
        "for file in /etc/motd /etc/app/x /opt/new/logs/x /var/log/journal/x; do echo mine >$file; done",
    );
    let id = guest.run("cat /etc/machine-id");
    guest.power_off();

    let read = "cat /etc/app/x /opt/new/logs/x /var/log/journal/x /etc/machine-id /etc/motd";
    assert_eq!(boot(&disk, "b", config).run(read), format!("mine\nmine\nmine\n{id}\nrelease 1"));
    assert_eq!(slots(), before);
}

#[test]
fn a_stored_layer_belongs_to_one_slot_and_one_image() {
    let (system, config) = (release(1), "overlay = data");
    let disk = disk(&system);
    let guest = boot(&disk, "a", config);
    guest.run("echo mine >/etc/motd; rm /etc/group; sync");
    drop(guest);

    let read = "cat /etc/motd; ls /etc/group 2>/dev/null || :";
    assert_eq!(boot(&disk, "a", config).run(read), "mine");
    assert_eq!(boot(&disk, "b", config).run(read), "release 1/etc/group");
    assert_eq!(disk.partition(1).checksum(), system.checksum());

    disk.flash(1, &release(2));
    let guest = boot(&disk, "a", config);
    assert_eq!(guest.run(read), "release 2/etc/group");
    assert_eq!(guest.run("cat /data/slots/system_a/overlay/*/root/upper/etc/motd"), "mine");
}

#[test]
fn etc_alone_is_writable_and_a_seal_tells_any_two_images_apart() {
    let (key, first) = (Key::generate(), release(1));
    let second = first.clone().with(
        "printf 'release 2' | dd of=$IMAGE bs=1 conv=notrunc \
         seek=$((4096 * $(debugfs -R 'bmap /etc/motd 0' $IMAGE)))",
    );
    let disk = Ab::of_image(key.seal(first)).disk();
    let config = "etc_overlay = data\nverity_key = /key";
    let boot = || Boot::new(&disk, "slotinit.slot=a").config(config).file("/key", key.public()).boots();
    let guest = boot();
    guest.is_healthy_in("a").run("echo mine >/etc/motd; if touch /sbin/new; then false; fi");
    guest.power_off();

    disk.flash(4, &key.seal(second));
    let read = "cat /persistent/slots/system_a/overlay/*/etc/upper/motd /etc/motd";
    assert_eq!(boot().run(read), "mine\nrelease 2");
}

#[test]
fn an_mbr_disk_keeps_its_own_names_and_a_stored_etc_outlasts_changes_in_ram() {
    let system = release(1);
    let disk = Image::mbr(&[&Image::blank(1), &system, &system, &Tree::empty().ext4("userdata", 32)]);
    let config = "layout = overlay\netc_overlay = data\ndata = LABEL=userdata\ndata_mount = /mnt/user
        a.system = ::2\na.bootname = system0\nb.system = PARTUUID=0badcafe-03\nb.bootname = system1";
    let guest = Boot::new(&disk, "rauc.slot=system1").config(config).boots();
    assert_eq!(guest.is_healthy_in("b").mount("/mnt/user").source, "/dev/vda4");
    assert_eq!(
        guest.run("realpath /dev/disk/by-slot/active/system /dev/disk/by-slot/other/system"),
        "/dev/vda3\n/dev/vda2"
    );
    guest.run("echo mine >/etc/motd; touch /sbin/new");
    guest.power_off();

    let guest = Boot::new(&disk, "root=/dev/vda3").config(config).boots();
    assert_eq!(guest.is_healthy_in("b").status["bootname"], "system1");
    assert_eq!(guest.run("test ! -e /sbin/new; cat /etc/motd"), "mine");
}

#[test]
fn a_layer_that_cannot_be_stored_is_in_ram() {
    let system = release(1);
    let data = Tree::empty().file("/slots", "not a directory").ext4("data", 32);
    let disk = Image::gpt(&[("system_a", &system), ("data", &data)]);
    let guest = Boot::new(&disk, "slotinit.slot=a slotinit.overlay=data").boots();
    guest.degraded().says("cannot overlay /");
    assert_eq!(guest.run("echo mine >/etc/motd; cat /etc/motd /data/slots"), "mine\nnot a directory");
}

#[test]
fn debian_runs_on_stored_layers_and_leaves_the_data_clean() {
    let disk =
        Image::gpt(&[("system_a", &Tree::debian().erofs()), ("data", &Tree::empty().ext4("data", 96))]);
    let guest = Boot::new(&disk, "rauc.slot=A")
        .config("overlay = data\netc_overlay = data")
        .kernel(Kernel::Recent)
        .boots();
    guest.is_healthy_in("a").is_running();
    guest.run("useradd -m user; test -s /data/log/journal/$(cat /etc/machine-id)/system.journal");
    guest.power_off().lacks("Failed unmounting");
    let state = disk.partition(2).run("dumpe2fs -h $IMAGE");
    assert!(!state.contains("needs_recovery"), "{state}");
}
