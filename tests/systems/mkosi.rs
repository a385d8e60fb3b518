//! Debian 13 by its own mkosi, with our initramfs in its UKI, under OVMF and systemd-boot.

use rig::{Arch, Boot, Guest, Image, Tree, host};

use crate::shuts_down_clean;

const ESP: &str = "Type=esp\nFormat=vfat\nCopyFiles=/boot:/\nCopyFiles=/efi:/\nSizeMinBytes=512M";

/// The data and the tree of a verified partition.
fn verified(kind: &str, files: &str) -> [String; 2] {
    let common = format!("VerityMatchKey={kind}\nMinimize=best");
    [
        format!("Type={kind}\nFormat=erofs\nCopyFiles={files}\nVerity=data\n{common}"),
        format!("Type={kind}-verity\nVerity=hash\n{common}"),
    ]
}

/// By the example of `initramfs/mkosi`, with the probe as a service in /usr.
fn boot(partitions: &[String], words: &str) -> Guest {
    let program = |name| host::program(name, Arch::X86_64);
    let mut project = Tree::empty()
        .example("mkosi/mkosi.conf", "mkosi.conf")
        .example("mkosi/mkosi.finalize", "mkosi.finalize")
        .copy(&program("slotinit"), "slotinit")
        .copy(&program("slotctl"), "slotctl")
        .copy(&program("probe"), "mkosi.extra/usr/bin/probe")
        .file("mkosi.extra/usr/lib/systemd/system/probe.service", "[Service]\nExecStart=probe\n")
        .with("cd mkosi.extra/usr/lib/systemd/system; mkdir multi-user.target.wants; ln -s ../probe.service multi-user.target.wants/");
    for (index, partition) in [ESP].into_iter().chain(partitions.iter().map(String::as_str)).enumerate() {
        project = project.file(&format!("mkosi.repart/{index}.conf"), format!("[Partition]\n{partition}\n"));
    }
    let (mkosi, cmdline) = (host::checkout().join("scripts/mkosi"), Arch::X86_64.cmdline());
    project
        .run(&format!("{mkosi:?} $PWD --kernel-command-line='{cmdline} systemd.firstboot=no {words}' build"));
    let image = Image::copy_of(&project.path().join("image.raw"));
    image.explained("--strict --verify").says(":/EFI/Linux/");
    let guest = Boot::from_ovmf(&image).boots();
    guest.run("cat /sys/firmware/efi/efivars/StubInfo-* | tr -d '\\0'").says("systemd-stub");
    guest
}

#[test]
fn a_verity_root() {
    let guest = boot(&verified("root", "/"), "systemd.volatile=overlay");
    assert_eq!(guest.is_running().status["verified"], true);
    assert_eq!(guest.mount("/").fstype, "overlay");
    guest.run("dmsetup status root").says("verity V");
    // systemd has found the boot disk, although `/` is on none.
    guest.run("ls /boot/*/*").says("BOOTX64.EFI");
    shuts_down_clean(guest);
}

#[test]
fn a_verity_usr_in_a_tmpfs() {
    let guest = boot(&verified("usr", "/usr:/"), "root=tmpfs");
    assert_eq!(guest.is_running().mount("/usr").to_string(), "/usr /dev/mapper/usr erofs ro");
    assert_eq!(guest.mount("/").fstype, "tmpfs");
    guest.run("dmsetup status usr").says("verity V");
    shuts_down_clean(guest);
}

#[test]
fn a_verity_usr_beside_a_root_that_only_its_type_names() {
    let root = "Type=root\nFormat=ext4\nCopyFiles=/\nExcludeFiles=/usr/\nSizeMinBytes=128M".into();
    let guest = boot(&[&verified("usr", "/usr:/")[..], &[root]].concat(), "");
    assert_eq!(guest.is_running().mount("/usr").to_string(), "/usr /dev/mapper/usr erofs ro");
    assert_eq!(guest.mount("/").to_string(), "/ /dev/vda4 ext4 rw");
    shuts_down_clean(guest);
}
