//! A blank data partition that the first boot encrypts.

use rig::{Ab, Boot, Image, Tree};

use crate::root_tools::mounted_mebibytes;

pub fn encrypting_root() -> Tree {
    // glibc opens this one to end Argon2's threads.
    let root = Tree::probe().tools("cryptsetup mke2fs").with("cp --parents /lib/*/libgcc_s.so.1 .");
    root.file("/etc/secret", Image::KEY).file("/bin/key", "#!/bin/sh\ncat /etc/secret")
}

fn boot(disk: &Image, slot: &str, line: &str) -> Boot {
    let boot = Boot::new(disk, format!("slotinit.slot={slot}")).config("format = yes\ngrow = yes");
    // The derivation of a key is sized by the memory, and slow here.
    boot.file("/etc/crypttab", line).qemu(["-m", "192"])
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn each_device_gets_a_volume_key_of_its_own_and_both_slots_open_it() {
    let factory = Ab::of(&encrypting_root()).with_data(Image::blank(16)).disk().padded(200);
    let lines = [
        "userdata_crypt PARTLABEL=persistent none keyscript=/bin/key",
        "data /dev/vda6 /etc/secret initramfs,cipher=aes-cbc-essiv:sha256,size=256",
    ];
    let dumps = lines.map(|line| {
        let disk = factory.clone();
        // Only the boot can tell that this one is the data, so its key must be packed.
        let key = if line.contains("vda6") { "/etc/secret" } else { "/unused" };
        let boot = |disk: &Image, slot, line| boot(disk, slot, line).file(key, Image::KEY);
        let guest = boot(&disk, "a", line).boots();
        assert!(guest.is_healthy_in("a").mount("/var").source.starts_with("/dev/mapper/"));
        assert!(mounted_mebibytes(&guest) > 120, "{}", guest.log);
        guest.run("echo precious words >/home/note; sync; ! grep -rs 'correct horse' /run");
        assert_eq!(guest.mappings().len(), 1);
        drop(guest);
        assert_eq!(boot(&disk, "b", line).boots().is_healthy_in("b").run("cat /home/note"), "precious words");

        let volume = disk.partition(6).with("if grep -q 'precious words' $IMAGE; then exit 1; fi");
        let dump = "cryptsetup luksDump $IMAGE; cryptsetup luksDump -q -d - --dump-volume-key $IMAGE";
        rig::Text(volume.run(&format!("printf '{}' | {{ {dump}; }}", Image::KEY)))
    });
    dumps[0].says("aes-xts-plain64").says("  0: luks2").lacks("  1: luks2").says("argon2id");
    dumps[1].says("cipher: aes-cbc-essiv:sha256");
    let field =
        |dump: &str, name: &str| dump.split_once(name).unwrap().1.lines().next().unwrap().trim().to_owned();
    assert_ne!(field(&dumps[0], "MK dump:"), field(&dumps[1], "MK dump:"));
    assert!(field(&dumps[0], "Memory:").parse::<u32>().unwrap() <= 192 * 1024 / 4);
}

#[test]
fn nothing_is_written_where_there_are_contents_a_slot_or_no_sound_key() {
    let root = encrypting_root()
        .file("/bin/broken", "#!/bin/sh\necho no such chip; exit 1")
        .file("/etc/empty", "\n");
    let blank = Ab { system_b: Image::blank(16), ..Ab::of(&root).with_data(Image::blank(16)) };
    let used = Ab::of(&root).with_data(Image::blank(16).overwritten(70_000, b"x")).disk();
    for (disk, line, why) in [
        (used, "userdata_crypt PARTLABEL=persistent /etc/secret", "neither copy of the LUKS2 header"),
        (blank.disk(), "userdata_crypt PARTLABEL=system_b /etc/secret", "neither copy of the LUKS2 header"),
        (blank.disk(), "data PARTLABEL=persistent none keyscript=/bin/broken", "/bin/broken exited with 1"),
        (blank.disk(), "data PARTLABEL=persistent /etc/empty", "its key is empty"),
        (blank.disk(), "data PARTLABEL=persistent none", "crypttab has no key to encrypt it with"),
    ] {
        let before = disk.checksum();
        boot(&disk, "a", line).boots().degraded().says(why);
        assert_eq!(disk.checksum(), before, "{line}");
    }
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn a_header_that_would_not_open_is_never_written() {
    let root = encrypting_root().file("/bin/fickle", "#!/bin/sh\ncat /proc/sys/kernel/random/uuid");
    let disk = Ab::of(&root).with_data(Image::blank(16)).disk();
    let before = disk.checksum();
    for (key_and_options, why) in [
        ("/etc/secret hash=ripemd160", "the hash `ripemd160` is not supported"),
        ("/etc/secret cipher=cipher_null-ecb", "encrypts nothing"),
        ("/etc/secret readonly", "under the option readonly"),
        ("/etc/secret size=100", "cryptsetup exited with 1"),
        ("/etc/secret cipher=serpent-xts-plain64", "cannot encrypt data"),
        ("none keyscript=/bin/fickle,tries=1", "its new header does not open, so it stays blank: wrong key"),
    ] {
        let guest = boot(&disk, "a", &format!("data PARTLABEL=persistent {key_and_options}")).boots();
        guest.degraded().says(why);
        guest.run("sync");
        assert_eq!((disk.checksum(), guest.mappings().len()), (before.clone(), 0), "{key_and_options}");
    }
}

#[test]
fn the_options_that_open_a_volume_also_make_it() {
    let disk = Ab::of(&encrypting_root()).with_data(Image::blank(32)).disk();
    let line = "data PARTLABEL=persistent /etc/secret \
        key-slot=5,keyfile-offset=8,keyfile-size=5,hash=sha512,size=256,sector-size=4096";
    boot(&disk, "a", line).boots().is_healthy_in("a").run("echo kept >/home/note; sync");
    assert_eq!(boot(&disk, "b", line).boots().is_healthy_in("b").run("cat /home/note"), "kept");
    disk.partition(6).run("printf horse | cryptsetup open --test-passphrase -d - --key-slot 5 $IMAGE");
}
