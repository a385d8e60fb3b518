//! Plain dm-crypt, where a wrong key gives noise and no error.

use rig::{Ab, Boot, Image, Tree};

use crate::cryptsetup::{DEBIAN_12, DEBIAN_13, DRIVERS, root_with_tools, run_tools};
use crate::keys::with_keyscript;

const XTS: &str = "plain,cipher=aes-xts-plain64,size=512";
const LONG_KEY: &str = "A key file that is longer than any key, so that only its first bytes count for one.";
const SYSTEMD: &str = "systemd-cryptsetup attach $name $device";
const CRYPTSETUP: &str = "cryptsetup open -q --type plain $device $name";

/// The rest of a line in crypttab, and the real tool's command that means the same.
fn cases() -> Vec<(String, String)> {
    let by_systemd =
        |key: &str, options: &str| (format!("{key} {options}"), format!("{SYSTEMD} {key} {options}"));
    let xts = "-c aes-xts-plain64 -s 512";
    vec![
        by_systemd("/long", "plain"),
        by_systemd(
            "/long",
            &format!("{XTS},offset=16,skip=8,sector-size=4096,keyfile-offset=3,keyfile-size=9"),
        ),
        by_systemd("/long", &format!("{XTS},hash=sha256")),
        (format!("/long {XTS},hash=sha256"), format!("{CRYPTSETUP} {xts} -h sha256 -d /long")),
        (
            format!("none {XTS},hash=sha1,keyscript=/bin/key"),
            format!("{CRYPTSETUP} {xts} -h sha1 -d - </long"),
        ),
        (
            format!("none {XTS},hash=plain,keyscript=/bin/key"),
            format!("{CRYPTSETUP} {xts} -h plain -d - </long"),
        ),
        (
            "none plain".into(),
            format!("echo typed | {CRYPTSETUP} -c aes-cbc-essiv:sha256 -s 256 -h ripemd160"),
        ),
        (
            "none plain,hash=plain".into(),
            format!("echo typed | {CRYPTSETUP} -c aes-cbc-essiv:sha256 -s 256 -h plain"),
        ),
    ]
}

fn opens_what_the_tools_have_made(suite: &str) {
    let contents = Tree::empty().file("/note", "kept").erofs();
    let root = root_with_tools(suite).file("/long", LONG_KEY).copy(&contents.path(), "/contents").erofs();
    let (cases, blank) = (cases(), Image::blank(1));
    let disk =
        Image::gpt(&Vec::from_iter([("", &root)].into_iter().chain(cases.iter().map(|_| ("", &blank)))));
    let (mut script, mut crypttab) = (String::new(), String::new());
    for (number, (line, command)) in (2..).zip(&cases) {
        script += &format!("name=v{number} device=/dev/vda{number}; {command}\n");
        script += "dd if=/contents of=/dev/mapper/$name conv=fsync\n";
        crypttab += &format!("v{number} /dev/vda{number} {line},initramfs\n");
    }
    let (boot, tables) =
        (|| Boot::new(&disk, format!("root=/dev/vda1 {DRIVERS}")), "dmsetup table --showkeys | sort");
    let maker = boot().boots();
    run_tools(&maker, &script);
    let theirs = run_tools(&maker, tables);
    maker.power_off();

    let boot = boot().file("/etc/crypttab", crypttab).file("/long", LONG_KEY);
    let mut vm = with_keyscript(boot, &format!("printf '{LONG_KEY}'")).start();
    // The last volume takes the passphrase that was typed for this one.
    vm.expect("Passphrase for v8").send("mistyped").expect("Passphrase for v8").send("typed");
    assert_eq!(run_tools(&vm.guest(), tables), theirs);
    assert_eq!(theirs.lines().count(), cases.len());
}

#[test]
fn each_key_and_table_is_that_of_debian_12() {
    opens_what_the_tools_have_made(DEBIAN_12);
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn each_key_and_table_is_that_of_debian_13() {
    opens_what_the_tools_have_made(DEBIAN_13);
}

#[test]
fn a_slot_boots_and_the_other_is_opened_for_the_updater_whatever_it_holds() {
    let (slot, key) = Tree::probe().erofs().plain_crypt("");
    let half_written = Image::blank(4).with("head -c 2M /dev/urandom | dd of=$IMAGE conv=notrunc");
    let disk =
        Image::gpt(&[("system_a", &slot), ("system_b", &half_written), ("persistent", &Image::data())]);
    let boot = |slot: &str| {
        let crypttab = format!("os_a PARTLABEL=system_a /key {XTS}\nos_b PARTLABEL=system_b /key {XTS}");
        Boot::new(&disk, format!("slotinit.slot={slot}")).file("/etc/crypttab", crypttab).file("/key", &key)
    };
    let guest = boot("a").boots();
    assert_eq!(guest.is_healthy_in("a").mount("/").source, "/dev/mapper/os_a");
    guest.run("test /dev/disk/by-slot/other/system -ef /dev/mapper/os_b");
    drop(guest);
    boot("b").fails().says("boot failed: os_b: it decrypts to nothing that we know").says("check the key");
}

#[test]
fn noise_is_never_repaired_or_formatted() {
    let (data, key) = Image::data().plain_crypt("--cipher aes-cbc-plain64 --key-size 256");
    // Behind 2 MiB of zeros, so that it looks blank under a wrong offset.
    let data = Image::blank(2).with(&format!("cat {:?} >>$IMAGE", data.path()));
    let disk = Ab::of(&Tree::probe().tools("e2fsck mke2fs")).with_data(data).disk();
    let before = disk.checksum();
    let boot = |options: &str| {
        let crypttab = format!("data PARTLABEL=persistent /key plain,cipher=aes-cbc-plain64,{options}");
        let boot = Boot::new(&disk, "slotinit.slot=a fsck.mode=force fsck.repair=yes")
            .file("/key", [&key[..], b"!"].concat());
        boot.config("format = yes\ngrow = yes\non_data_failure = format")
            .file("/etc/crypttab", crypttab)
            .boots()
    };
    // A wrong `skip=` leaves all but the first bytes of each sector as they should be.
    for wrong in ["offset=4096,keyfile-offset=1", "offset=4096,skip=1", "offset=0"] {
        let guest = boot(wrong);
        guest.degraded().says("data: it decrypts to nothing that we know");
        assert!(!guest.has_only_data_faults(), "{wrong}: a rollback may cure it");
        guest.power_off();
        assert_eq!(disk.checksum(), before, "{wrong}");
    }
    assert_eq!(boot("offset=4096").is_healthy_in("a").mount("/var").source, "/dev/mapper/data");
}

#[test]
fn a_wrong_sector_size_or_an_offset_into_unused_room_writes_nothing() {
    let files = Tree::empty().image("mke2fs -q -t ext4 -b 4096 -L PERSISTENT $IMAGE 16M");
    let (data, key) = files.plain_crypt("--sector-size 4096");
    let disk = Ab::of(&Tree::probe().tools("e2fsck mke2fs")).with_data(data.padded(96)).disk();
    let before = disk.checksum();
    let boot = |options: &str| {
        let boot = Boot::new(&disk, "slotinit.slot=a fsck.mode=force fsck.repair=yes").config("format = yes");
        let crypttab = format!("data PARTLABEL=persistent /key {XTS},{options}");
        boot.file("/etc/crypttab", crypttab).file("/key", &key).boots()
    };
    // The first half of each block decrypts under the first, and that has the superblock.
    for wrong in ["sector-size=2048", "sector-size=4096,offset=40960"] {
        let guest = boot(wrong);
        guest.degraded().says("data: it decrypts to nothing that we know");
        guest.power_off();
        assert_eq!(disk.checksum(), before, "{wrong}");
    }
    boot("sector-size=4096").is_healthy_in("a");
}

#[test]
fn a_wrong_sector_size_that_spares_lvms_label_writes_nothing_and_advises_no_repair() {
    let files = Tree::empty().image("mke2fs -q -t ext4 -b 4096 -L PERSISTENT $IMAGE 16M");
    let (group, key) = Image::lvm("pool", &[("persistent", &files)]).plain_crypt("--sector-size 4096");
    let disk = Image::gpt(&[("system_a", &Tree::probe().tools("e2fsck mke2fs").erofs()), ("vault", &group)]);
    let before = disk.checksum();
    let boot = |sector_size: u32| {
        let boot = Boot::new(&disk, "slotinit.slot=a fsck.mode=force fsck.repair=yes").config("format = yes");
        let crypttab = format!("vault PARTLABEL=vault /key {XTS},sector-size={sector_size}");
        boot.file("/etc/crypttab", crypttab).file("/key", &key).boots()
    };
    let guest = boot(2048);
    guest.degraded().says("no data partition");
    guest.log.says("sector-size= in crypttab").lacks("vgcfgrestore");
    guest.power_off();
    assert_eq!(disk.checksum(), before);
    assert_eq!(boot(4096).is_healthy_in("a").mount("/var").source, "/dev/mapper/pool-persistent");
}

#[test]
fn blank_data_is_formatted_and_grown_under_a_key_from_the_kernels_keyring() {
    const KEY: &str = "0123456789abcdefghijklmnopqrstuv";
    let script = format!("#!/bin/sh\nprintf {KEY} | keyctl padd logon board:data $1");
    let root = root_with_tools(DEBIAN_12).file("/sbin/board-key", script).file("/raw", KEY);
    let disk = Image::gpt(&[("system_a", &root.erofs()), ("persistent", &Image::blank(16))])
        .with("truncate -s +32M $IMAGE");
    let boot = |keyring: &str| {
        let options =
            "plain,cipher=aes-xts-plain64,keyscript=/sbin/board-key,volume-key-keyring=%logon:board:data";
        let boot = Boot::new(&disk, "slotinit.slot=a").config("format = yes\ngrow = yes");
        boot.file("/etc/crypttab", format!("data PARTLABEL=persistent {keyring} {options}"))
            .unforeseen()
            .boots()
    };
    boot("@s").log.says("cannot unlock data").says("lacks a key");
    let guest = boot("@u");
    guest.is_healthy_in("a").mapping("data").table.says(" :32:logon:board:data ");
    guest.run("test $(blockdev --getsize64 /dev/mapper/data) -gt $((40 << 20)); echo kept >/home/note");
    guest.power_off();
    assert_eq!(boot("@u").is_healthy_in("a").run("cat /home/note"), "kept");

    let guest = Boot::new(&disk, format!("root=/dev/vda1 slotinit.layout=plain {DRIVERS}")).boots();
    let open = "cryptsetup open -q --type plain -c aes-xts-plain64 -s 256 -d /raw /dev/vda2 data";
    assert_eq!(
        run_tools(&guest, &format!("{open}; mount /dev/mapper/data /tmp; cat /tmp/home/note")),
        "kept"
    );
}
