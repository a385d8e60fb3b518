//! Debian's RAUC, with U-Boot and with `slotctl rauc-backend`, set up by the files of `initramfs/`.

use rig::{Ab, Boot, Image, Kernel, LifeCycle, Release, Tree, Vendor};

/// RAUC 1.8 does not understand the verity status of the newest kernels, and installs nothing there.
const KERNEL: Kernel = Kernel::Linux6_1;

/// The slots that U-Boot tried, in order.
fn attempts(console: &str) -> String {
    console.split("Trying slot ").skip(1).map(|rest| &rest[..1]).collect()
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn a_good_update_stays_and_broken_ones_roll_back() {
    let device = LifeCycle::new(&[Release::Good, Release::WithoutInit, Release::BadlySealed]);
    let guest = device.power_on();
    assert_eq!(guest.is_healthy_in("a").rauc_status(), "booted A, next A, A good, B bad");
    guest.run("echo one >/data/file; echo two >/var/lib/app/file");
    let read_data = "cat /data/file /var/lib/app/file /etc/machine-id";
    let data = guest.run(read_data);

    assert_eq!(guest.install(&Release::Good.path()).rauc_status(), "booted A, next B, A good, B good");
    let (mut guest, console) = guest.reboot_until_up();
    assert_eq!(attempts(&console), "B");
    assert_eq!(guest.is_healthy_in("b").rauc_status(), "booted B, next B, A good, B good");
    console.says("attempts left after this: 2");
    assert_eq!(guest.run("fw_printenv BOOT_B_LEFT; cat /etc/os-release"), "BOOT_B_LEFT=3\nVERSION_ID=2");
    let slot_b = device.disk.partition(3).checksum();

    for (release, cause) in [
        (Release::WithoutInit, "boot failed: no init in slot a"),
        (Release::BadlySealed, "boot failed: vda2: the image is signed by an unlisted key"),
    ] {
        assert_eq!(guest.install(&release.path()).rauc_status(), "booted B, next A, A good, B good");
        let console;
        (guest, console) = guest.reboot_until_up();
        assert_eq!((attempts(&console).as_str(), console.matches(cause).count()), ("AAAB", 3), "{console}");
        assert_eq!(guest.is_healthy_in("b").rauc_status(), "booted B, next B, A bad, B good");
        assert_eq!(guest.run(read_data), data);
        let last = crate::failed_boots::failures(&guest).pop().unwrap();
        assert!(last.starts_with(&cause.replace("boot failed:", "a 3")), "{last}");
    }
    assert_eq!(device.disk.partition(3).checksum(), slot_b);

    guest.run("fw_setenv BOOT_B_LEFT 0");
    guest.reboot().expect("No slot has an attempt left").expect("Trying slot A, attempts left after this: 2");
}

/// A Raspberry Pi's disk whose firmware boots slot b unless told to try, with Debian in slot a and
/// a bundle at /persistent/update.raucb.
fn pi_disk() -> Image {
    let vendor = Vendor::generate();
    let debian = vendor
        .equip(Tree::debian().with_rauc_service(), KERNEL, "rauc")
        .slotctl("", "/usr/bin/slotctl")
        .example("rauc/slotctl-backend", "/usr/lib/rauc/slotctl-backend")
        .example("systemd/slotinit-mark-good.service", "/etc/systemd/system/slotinit-mark-good.service")
        .with(
            "mkdir bootfs; ln -s ../slotinit-mark-good.service etc/systemd/system/multi-user.target.wants/",
        );
    let bundle = vendor.bundle(&Tree::probe().file("/etc/version", "2").erofs());
    let disk = Ab {
        system_a: debian.erofs(),
        system_b: Image::blank(8),
        persistent: Tree::empty().copy(&bundle.path(), "update.raucb").ext4("PERSISTENT", 96),
    }
    .disk();
    disk.flash(1, &Tree::empty().file("autoboot.txt", autoboot(3, 2)).vfat("BOOTCONFIG", 1));
    disk
}

fn autoboot(default: u32, other: u32) -> String {
    format!("[all]\ntryboot_a_b=1\nboot_partition={default}\n[tryboot]\nboot_partition={other}")
}

/// The test plays the firmware, which QEMU does not have: the first two boots are tries of slot a.
#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn rauc_drives_tryboot_and_only_a_healthy_try_is_committed() {
    let disk = pi_disk();
    let guest = Boot::new(&disk, "rauc.slot=A slotinit.data=PARTLABEL=gone slotinit.timeout=1").boots();
    let (code, status) = guest.try_run("slotctl status");
    status.says("state           degraded").says("no partition labelled gone");
    assert_eq!((code, guest.try_run("systemctl is-failed slotinit-mark-good").0), (1, 0));
    assert_eq!(guest.run("cat /bootfs/autoboot.txt"), autoboot(3, 2));
    // With no good slot to go back to, even this boot counts as good.
    guest.run("cp -r /bootfs /run/before; touch /bootfs/part3.bad; systemctl restart slotinit-mark-good");
    guest.run("rm /bootfs/*; cp /run/before/* /bootfs; sync");
    drop(guest);

    let guest = Boot::new(&disk, "rauc.slot=A").kernel(KERNEL).boots();
    let status = guest.is_running().run("slotctl status");
    status.says("state           healthy").says("system          /dev/vda4").says("ms    mount the root");
    assert_eq!(guest.run("cat /bootfs/autoboot.txt"), autoboot(2, 3));
    assert_eq!(guest.run("slotctl tryboot"), autoboot(2, 3));
    // As under an older init.
    guest.run("rm /run/slotinit/slot-ok; systemctl restart slotinit-mark-good");
    assert_eq!(guest.rauc_status(), "booted A, next A, A good, B good");

    assert_eq!(guest.install("/persistent/update.raucb").rauc_status(), "booted A, next B, A good, B good");
    guest.reboot().end().says("Restarting system with command '0 tryboot'");
    assert_eq!(disk.partition(1).run("mtype -i $IMAGE ::autoboot.txt"), autoboot(2, 3));
    assert_eq!(Boot::new(&disk, "rauc.slot=B").boots().is_healthy_in("b").run("cat /etc/version"), "2");
}
