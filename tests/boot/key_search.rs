//! Keys are found where systemd finds them: in /sys, in the usual places, and on another device.

use rig::{Ab, Boot, Bus, Drive, Image, Tree};

use crate::cryptsetup::{DEBIAN_12, DEBIAN_13, DRIVERS, root_with_tools, run_tools};
use crate::luks::{QUICK, encrypted_root};

const INSIDE: &str = "root=/dev/mapper/vault";
const EROFS_MAGIC: &str = r"\342\341\365\340";
/// Gives the first volume a flag in its header, to combine with those of its line.
const STORE_A_FLAG: &str =
    "cryptsetup open -d /secret --persistent --perf-no_read_workqueue /dev/vda2 once; cryptsetup close once";

fn with_key(printed: &str, options: &str) -> Image {
    Image::blank(1).luks("").with(&format!(
        "printf '{printed}' >new; cryptsetup luksAddKey -q -d key -S 3 {QUICK} $IMAGE new
         cryptsetup luksKillSlot -q $IMAGE 0 </dev/null; {options}"
    ))
}

fn opens_what_systemd_opens(suite: &str) {
    let ignored = "cryptsetup config -S 3 --priority ignore $IMAGE";
    let of_token = "cryptsetup token add --key-description board --key-slot 3 $IMAGE";
    let cases = [
        ("stored", with_key("secret", ""), "/secret discard,same-cpu-crypt", true),
        ("flags", with_key("secret", ""), "/secret no-write-workqueue,submit-from-crypt-cpus,discard", true),
        ("raw", with_key(EROFS_MAGIC, ""), "/dev/vda1 keyfile-offset=1024,keyfile-size=4", true),
        ("sys", with_key("1:3\\n", ""), "/sys/class/mem/null/dev luks", true),
        ("part", with_key(":3", ""), "/sys/class/mem/null/dev keyfile-offset=1,keyfile-size=2", true),
        ("short", with_key("secret", ""), "/secret keyfile-size=4096", true),
        ("usual", with_key("secret", ""), "none keyfile-offset=1", true),
        ("asked", with_key("secret", ignored), "/secret key-slot=3", true),
        ("any", with_key("secret", ""), "/secret key-slot=-1,timeout=1min30s", true),
        ("ignored", with_key("secret", ignored), "/secret luks", false),
        ("other", with_key("secret", ""), "/secret key-slot=0", false),
        ("script", with_key("in the keyring", of_token), "none keyscript=/sbin/add-key", true),
        ("token", with_key("in the keyring", of_token), "none luks", true),
    ];
    let add_key = "#!/bin/sh\nkeyctl add user board 'in the keyring' @u >&2";
    let with_keys =
        |tree: Tree| tree.file("/secret", "secret").file("/etc/cryptsetup-keys.d/usual.key", "secret");
    let root = with_keys(root_with_tools(suite)).file("/sbin/add-key", add_key);
    let image = root.erofs();
    let disk = Image::gpt(&Vec::from_iter(
        [("root", &image)].into_iter().chain(cases.iter().map(|it| (it.0, &it.1))),
    ));
    let (mut crypttab, mut by_systemd) = (String::new(), format!("{STORE_A_FLAG}\n/sbin/add-key\n"));
    for (number, (name, _, line, _)) in (2..).zip(&cases) {
        crypttab += &format!("{name} /dev/vda{number} {line},initramfs,headless\n");
        by_systemd += &format!("systemd-cryptsetup attach {name} /dev/vda{number} {line},headless || true\n");
    }
    let (boot, tables) = (|| Boot::new(&disk, format!("root=/dev/vda1 {DRIVERS}")), "dmsetup table | sort");
    let guest = boot().boots();
    run_tools(&guest, &by_systemd);
    let theirs = run_tools(&guest, tables);
    drop(guest);

    let boot = boot().file("/etc/crypttab", crypttab).file("/etc/cryptsetup-keys.d/usual.key", "secret");
    let guest = boot.build_option("--rootfs", root.path()).unforeseen().boots();
    assert_eq!(run_tools(&guest, tables), theirs, "{}", guest.log);
    for (name, _, _, opens) in cases {
        assert_eq!(guest.mappings().iter().any(|mapping| mapping.name == name), opens, "{name}");
    }
    guest.mapping("stored").table.says("allow_discards same_cpu_crypt no_read_workqueue");
    guest.log.says("keyslot 0 holds no key of this volume");
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn the_same_lines_open_as_under_debian_12() {
    opens_what_systemd_opens(DEBIAN_12);
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn the_same_lines_open_as_under_debian_13() {
    opens_what_systemd_opens(DEBIAN_13);
}

#[test]
fn the_datas_key_is_found_in_the_root_under_its_name() {
    let root = Tree::probe().file("/etc/cryptsetup-keys.d/data.key", Image::KEY);
    let disk = Ab::of(&root).with_data(Image::data().luks("")).disk();
    let guest =
        Boot::new(&disk, "slotinit.slot=a").file("/etc/crypttab", "data PARTLABEL=persistent").boots();
    assert_eq!(guest.is_healthy_in("a").mount("/var").source, "/dev/mapper/data");
}

#[test]
fn a_stick_is_waited_for_and_left_unwritten_and_unmounted() {
    let volume = encrypted_root("");
    let stick = Image::mbr(&[&Tree::empty().file("/.key", Image::KEY).vfat("KEYS", 2)]);
    let (before, uuid) = (stick.checksum(), volume.run("cryptsetup luksUUID $IMAGE"));
    let words = format!("{INSIDE} rd.luks.name={uuid}=vault rd.luks.key={uuid}=/.key:LABEL=KEYS");
    let mut vm = Boot::new(&volume, words).drive(Drive::new(&stick, Bus::Usb).unplugged()).start();
    vm.expect("waiting up to 30 s: no volume with LABEL=KEYS with the key of vault").plug(1);
    let guest = vm.guest();
    guest.fact("/proc/self/mountinfo").lacks("sda1");
    guest.run("test ! -e /run/slotinit/key; test ! -e /sys/fs/vfat/sda1; sync");
    assert_eq!(stick.checksum(), before);
}

#[test]
fn a_key_is_read_from_an_unclean_ext4_or_from_raw_bytes() {
    let unclean = Tree::empty().file("/keys/real", Image::KEY).with("ln -s /keys/real link").ext4("KEYS", 8);
    let unclean = unclean.with("debugfs -wR 'feature needs_recovery' $IMAGE");
    let stick =
        Image::gpt(&[("", &unclean), ("raw", &Image::blank(1).overwritten(512, Image::KEY.as_bytes()))]);
    let (volume, before) = (encrypted_root(""), stick.checksum());
    let raw = format!("/dev/disk/by-partlabel/raw keyfile-offset=512,keyfile-size={}", Image::KEY.len());
    for key in ["/link:/dev/vdb1", &raw] {
        let boot =
            Boot::new(&volume, INSIDE).drive(&stick).file("/etc/crypttab", format!("vault /dev/vda {key}"));
        boot.boots().power_off();
        assert_eq!(stick.checksum(), before);
    }
}

#[test]
fn a_stick_that_is_absent_or_wrong_leads_to_the_prompt() {
    let volume = encrypted_root("");
    let boot = |options: &str| {
        let line = format!("vault /dev/vda /.key:LABEL=KEYS keyfile-timeout=1s{options}");
        Boot::new(&volume, INSIDE).file("/etc/crypttab", line)
    };
    let mut vm = boot("").start();
    vm.expect("with the key of vault after 1 s; asking for a passphrase")
        .expect("Passphrase for vault")
        .send(Image::KEY);
    drop(vm.guest());

    let wrong = Tree::empty().file("/.key", "wrong").vfat("KEYS", 2);
    let console = boot(",headless").drive(&wrong).fails();
    console.says("boot failed: cannot unlock vault: wrong key").says("the key came from /.key on /dev/vdb");
}
