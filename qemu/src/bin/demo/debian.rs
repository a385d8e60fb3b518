//! Debian 13 under dm-verity, on an A/B disk that lasts from one run to the next.

use rig::{Boot, Bus, Drive, Kernel};

use crate::{disk, say};

const TOUR: [&str; 5] = [
    "grep PRETTY_NAME /etc/os-release",
    "grep booting /run/slotinit/log",
    "findmnt --real --notruncate -o TARGET,SOURCE,FSTYPE,VFS-OPTIONS",
    "journalctl --list-boots",
    "systemctl is-system-running",
];

pub fn run(slot: &str, is_interactive: bool) {
    let disk = disk::up_to_date();
    say(format_args!("Booting slot {slot} of {}, with its own kernel and initramfs", disk.display()));
    // QEMU has no Raspberry Pi firmware, so we read the slot's boot partition and name the slot.
    let files = disk::files_of_partition(&disk, if slot == "a" { 2 } else { 3 });
    let named_by = |key: &str| files.path().join(files.run(&format!("grep -oP '^{key}\\K\\S+' config.txt")));
    let (kernel, initramfs) = (named_by("kernel="), named_by("initramfs "));
    let cmdline = format!("{} slotinit.slot={slot}", files.run("cat cmdline.txt"));
    let boot = |cmdline| {
        Boot::new(Drive::file(&disk, Bus::Virtio), cmdline)
            .kernel(Kernel::Recent)
            .kernel_file(&kernel)
            .initramfs(&initramfs)
            .without_shortcuts()
    };
    if is_interactive {
        say("Type poweroff to leave");
        let (mut qemu, _files) = boot(cmdline).command();
        let status = qemu.status().unwrap_or_else(|cause| panic!("cannot run QEMU: {cause}"));
        assert!(status.success(), "QEMU has failed: {status}");
        return;
    }
    // A login that starts just as we power off can hold that up for 90 s.
    let units = "systemd.wants=probe.service systemd.mask=serial-getty@ttyS0.service";
    let guest = boot(format!("{cmdline} {units}")).start().guest();
    for command in TOUR {
        println!("\n# {command}\n{}", guest.run(command));
    }
    println!();
    say("Powering off");
    guest.power_off();
}
