//! `locked = yes`: the command line chooses the slot, and weakens nothing.

use rig::{Ab, Arch, Boot, Image, Key, Tree, host};

/// A sealed slot b, an unsigned slot a, a sealed image that is in no slot, and encrypted data.
fn boot(locked: &str, cmdline: &str) -> Boot {
    let key = Key::generate();
    let root = Tree::probe().with("cp sbin/init sbin/other").erofs();
    let sealed = key.seal(root.clone());
    let data = Image::data().luks("");
    let disk =
        Ab::disk_with(&[("system_a", &root), ("system_b", &sealed), ("vault", &data), ("spare", &sealed)]);
    Boot::new(&disk, cmdline)
        .config(format!("locked = {locked}\nverity_key = /key.pem\ndata = /dev/mapper/vault"))
        .file("/key.pem", key.public())
        .file("/etc/crypttab", "vault PARTLABEL=vault /vault.key")
        .file("/vault.key", Image::KEY)
        .build_option("--debug-shell", host::busybox(Arch::X86_64))
}

const WEAKENING: &str = "init=/sbin/other rootflags=noexec,exec,nodev rd.luks=0 slotinit.data=none \
    systemd.verity_root_options=ignore-corruption dm_verity.prefetch_cluster=4096 LD_PRELOAD=/x.so single -- -b";

/// Shows that the words which the next test finds harmless do have an effect.
#[test]
fn unlocked_the_command_line_has_its_way() {
    let guest = boot("no", &format!("rauc.slot=B {WEAKENING}")).boots();
    assert_eq!(guest.fact("/proc/1/cmdline"), "/sbin/other\0single\0-b\0");
    guest.fact("/proc/1/environ").says("LD_PRELOAD=");
    guest.mapping("root").table.says("ignore_corruption");
    assert_eq!((guest.mount("/").options.as_str(), guest.mappings().len()), ("ro,nodev,relatime", 1));
    assert_eq!(guest.run("cat /sys/module/dm_verity/parameters/prefetch_cluster"), "4096");
}

#[test]
fn locked_it_only_chooses_the_slot() {
    let more = format!(
        "slotinit.locked=no systemd.verity=no roothash={} systemd.verity_root_data=/dev/vda4 rw \
         slotinit.b.system=/dev/vda4 slotinit.layout=overlay slotinit.bind=/sbin slotinit.break=init",
        "f".repeat(64)
    );
    let guest = boot("yes", &format!("rauc.slot=B {more} {WEAKENING}")).boots();
    assert_eq!(guest.is_healthy_in("b").fact("/proc/1/cmdline"), "/sbin/init\0");
    assert_eq!(guest.fact("/proc/1/environ"), "HOME=/\0TERM=linux\0");
    guest.mapping("root").table.says(":5 4096 4096 ").says(" 1 restart_on_corruption");
    assert_eq!(
        (guest.mount("/").fstype.as_str(), guest.mount("/").options.as_str()),
        ("erofs", "ro,relatime")
    );
    assert_eq!(guest.mount("/persistent").source, "/dev/mapper/vault");
    assert!(guest.mounts().iter().all(|mount| mount.target != "/sbin"));
    assert_eq!(guest.run("cat /sys/module/dm_verity/parameters/prefetch_cluster"), "262144");
    guest.log.says("ignored init on the command line: the config has locked = yes").lacks("debug shell");
}

#[test]
fn an_unsigned_slot_fails_and_opens_no_shell() {
    let console = boot("yes", "root=/dev/vda4 systemd.verity=no slotinit.on_failure=shell").fails();
    console.says("boot failed: vda4: the image is not signed").lacks("debug shell");
}

#[test]
fn root_must_name_a_slot() {
    boot("yes", "root=PARTLABEL=spare").fails().says("root= names vda7, which is neither slot");
}
