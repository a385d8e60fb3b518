//! `--rollback`: a good update and a broken one, on a device with U-Boot and RAUC.

use rig::{Guest, LifeCycle, Release};

use crate::say;

pub fn run() {
    say("Making the device: boot | rootfs_a | rootfs_b (empty) | data");
    let device = LifeCycle::new(&[Release::Good, Release::WithoutInit]);
    say("Booting as from the factory");
    let mut guest = device.power_on();
    guest.run("echo 'written before the updates' >/data/note");
    show(&guest, &guest.console());

    for (release, what) in [(Release::Good, "version 2"), (Release::WithoutInit, "an image with no init")] {
        say(format_args!("rauc install of {what}, then a reboot"));
        guest.install(&release.path());
        let console;
        (guest, console) = guest.reboot_until_up();
        show(&guest, &console);
    }
}

fn show(guest: &Guest, console: &str) {
    for (words, speaker) in console.lines().filter_map(gist) {
        println!("  {speaker:12} {words}");
    }
    println!("  {:12} {}", "rauc status", guest.rauc_status());
    println!("  {:12} {}", "os-release", guest.run("cat /etc/os-release"));
    println!("  {:12} {}", "/data/note", guest.run("cat /data/note"));
}

/// What a line of the console says of the boot's fate, and who says it.
fn gist(line: &str) -> Option<(&str, &str)> {
    [("Trying slot", "U-Boot"), ("boot failed", "slotinit"), ("marked slot", "rauc")]
        .into_iter()
        .find_map(|(start, speaker)| Some((&line[line.find(start)?..], speaker)))
}
