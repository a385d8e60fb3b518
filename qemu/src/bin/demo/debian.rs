//! Debian 13 under dm-verity, on an A/B disk that lasts from one run to the next.

use std::fs;
use std::path::{Path, PathBuf};

use rig::{Ab, Arch, Boot, Bus, Drive, Initramfs, Kernel, Tree, host};

use crate::say;

const TOUR: [&str; 5] = [
    "grep PRETTY_NAME /etc/os-release",
    "grep booting /run/slotinit/log",
    "findmnt --real --notruncate -o TARGET,SOURCE,FSTYPE,VFS-OPTIONS",
    "journalctl --list-boots",
    "systemctl is-system-running",
];
const LOGIN_AS_ROOT: &str = "\
[Service]
ExecStart=
ExecStart=-/sbin/agetty --autologin root --keep-baud 115200 - $TERM
";

pub fn run(slot: &str, is_interactive: bool) {
    let (disk, hash) = disk();
    say(format_args!("Booting slot {slot} of {}", disk.display()));
    let cmdline = format!("slotinit.slot={slot} roothash={hash}");
    let boot = |cmdline| {
        Boot::new(Drive::file(&disk, Bus::Virtio), cmdline).kernel(Kernel::Recent).without_shortcuts()
    };
    if is_interactive {
        say("Type poweroff to leave");
        let (mut qemu, _files) = boot(cmdline).command();
        assert!(qemu.status().unwrap().success());
        return;
    }
    let guest = boot(format!("{cmdline} systemd.wants=probe.service")).start().guest();
    for command in TOUR {
        println!("\n# {command}\n{}", guest.run(command));
    }
    println!();
    say("Powering off");
    guest.power_off();
}

/// The disk and its root hash. It is made again when a program in it has changed.
fn disk() -> (PathBuf, String) {
    let directory = host::checkout().join("target/demo");
    let (disk, hash_file) = (directory.join("disk.img"), directory.join("roothash"));
    let time = |path: &Path| path.metadata().and_then(|found| found.modified()).ok();
    if !disk.exists()
        || ["probe", "slotinit"]
            .iter()
            .any(|name| time(&hash_file) < time(&host::program(name, Arch::X86_64)))
    {
        let root = Tree::stock_debian_13(&["login"])
            .file("/etc/systemd/system/serial-getty@.service.d/root.conf", LOGIN_AS_ROOT)
            .with_modules(Kernel::Recent, "vfat nls_cp437 nls_ascii")
            .with("mkdir -p boot/firmware bootfs; rm etc/systemd/system/*.wants/probe.service");
        say("Making the disk: six partitions, with erofs under dm-verity in both slots");
        let system = root.erofs();
        let hash = system.append_verity("");
        fs::create_dir_all(&directory).unwrap();
        let arguments = vec!["--compress".into(), "zstd".into()];
        let initramfs =
            Initramfs { kernel: Kernel::Recent, modules: Vec::new(), arguments, ..Initramfs::default() };
        let ab = Ab::of_image(system).with_data(Tree::empty().ext4("PERSISTENT", 512));
        let made =
            ab.disk_that_boots(&initramfs, &format!("root=/dev/disk/by-slot/active/system roothash={hash}"));
        made.run(&format!("cp --sparse=always $IMAGE {disk:?}"));
        fs::write(&hash_file, hash).unwrap();
    }
    (disk, fs::read_to_string(hash_file).unwrap())
}
