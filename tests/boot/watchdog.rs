//! The hardware watchdog.

use rig::{Ab, Boot, Image, Kernel, Tree};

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

#[test]
fn a_driver_that_a_close_would_stop_is_named_and_kept_armed() {
    // softdog's `options`, less WDIOF_MAGICCLOSE. Its signature no longer fits, so that goes.
    let modules = Kernel::Linux6_1.modules();
    let mut driver = std::fs::read(modules.join("kernel/drivers/watchdog/softdog.ko")).unwrap();
    let identity = driver.windows(18).position(|bytes| bytes == b"Software Watchdog\0").unwrap();
    driver[identity - 7] &= !1;
    driver.pop();
    let path = format!("/lib/modules/{}/kernel/drivers/watchdog", modules.file_name().unwrap().display());
    let boot = Boot::new(&Tree::probe().erofs(), "root=/dev/vda").kernel(Kernel::Linux6_1);
    let boot = boot.config("watchdog = 8\nload = softdog").file("/softdog", driver);
    let guest = boot.after(&format!("mv /softdog {path}/softdog.ko")).boots();
    guest.log.says("lacks WDIOF_MAGICCLOSE");
    guest.into_vm().end().says("softdog: Initiating system reboot");
}
