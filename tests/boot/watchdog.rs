//! The hardware watchdog.

use rig::{Ab, Boot, Image, Tree};

use crate::data::with_checker;

fn watched(boot: Boot) -> Boot {
    boot.config("watchdog = 4").modules("i6300esb").qemu(["-device", "i6300esb"])
}

#[test]
fn slow_work_survives_and_an_init_that_hangs_is_reset() {
    // The probe does not feed it.
    let guest = watched(with_checker(&Ab::probe().disk(), "fsck.mode=force rootdelay=5", "sleep 5")).boots();
    guest.is_healthy_in("a").console().says("checker");
    guest.into_vm().end().lacks("reboot:").lacks("panic");
}

#[test]
fn the_real_init_can_take_it_over_after_a_long_wait() {
    let feeder = "#!/bin/sh\nwatchdog -t 1 /dev/watchdog0\ncd /sys/class/watchdog/watchdog0\ncat state >/run/seen\nexec /sbin/init\n";
    let disk = Image::gpt(&[("root", &Tree::probe().file("/feed", feeder).erofs())]);
    let mut vm =
        watched(Boot::new(rig::Drive::new(&disk, rig::Bus::Scsi).unplugged(), "root=/dev/sda1 init=/feed"))
            .start();
    vm.expect("slotinit: waiting");
    std::thread::sleep(std::time::Duration::from_secs(4));
    vm.plug(0);
    assert_eq!(vm.guest().run("sleep 5; cat /run/seen"), "active");
}
