//! U-Boot, RAUC and systemd, with a kernel in each slot, set up by the files of `initramfs/`.

use rig::{Arch, Kernel, Key, LifeCycle, Tree, Vendor, host};

use crate::{marking_good, shuts_down_clean};

const ARCH: Arch = Arch::Aarch64;
const SLOT_MEBIBYTES: u64 = 288;

/// Its device tree is the machine's own, but for the `model`.
fn with_kernel(root: Tree, key: &Key, model: &str, drivers: &str) -> Tree {
    // With a firmware, the machine has no GPIO controller.
    let tree = ARCH
        .device_tree()
        .with(&format!("fdtput -t s $IMAGE / model {model}; fdtput -r $IMAGE /pl061@9030000 /gpio-keys"));
    root.copy(&host::kernel(Kernel::Aarch64).join("image"), "/boot/Image")
        .copy(&tree.path(), "/boot/board.dtb")
        .copy(&LifeCycle::initramfs(key, drivers).path(), "/boot/initramfs.img")
}

#[test]
fn an_update_whose_kernel_cannot_find_the_disk_rolls_back_unattended() {
    let (key, vendor) = (Key::generate(), Vendor::generate());
    let debian = Tree::debian_with(ARCH, &["rauc", "rauc-service", "libubootenv-tool"])
        .with_modules(Kernel::Aarch64, "loop squashfs dm-verity")
        // What the packages' scripts would have done.
        .with("systemd-sysusers --root=$PWD; rm -rf var/run var/lock; ln -s /run var/run; ln -s /run/lock var/lock")
        .copy(&host::program("slotctl", ARCH), "/usr/bin/slotctl")
        .example("u-boot/fw_env.config", "/etc/fw_env.config")
        .example("systemd/watchdog.conf", "/etc/systemd/system.conf.d/watchdog.conf");
    let root =
        with_kernel(marking_good(vendor.configure(debian, "u-boot")), &key, "one", "virtio_blk,i6300esb");
    let first = key.seal(root.ext4("rootfs", 272));
    let second = key.seal(with_kernel(root, &key, "two", "virtio_blk,i6300esb").ext4("rootfs", 272));
    let blind = key.seal(with_kernel(Tree::probe_for(ARCH), &key, "three", "i6300esb").ext4("rootfs", 64));
    let bundles = Tree::empty()
        .copy(&vendor.bundle(&second).path(), "good.raucb")
        .copy(&vendor.bundle(&blind).path(), "blind.raucb");
    // The boot partition has no kernel to fall back on.
    let device = LifeCycle::of(Tree::empty(), first, SLOT_MEBIBYTES, &bundles.ext4("data", 384));
    let packed = LifeCycle::initramfs(&key, "virtio_blk");
    device.disk.explained(&format!("--cmdline rauc.slot=A --initramfs {:?} --verify", packed.path()));
    let state = "cat /proc/device-tree/model; echo; cd /sys/class/watchdog/watchdog0; cat state";

    let guest = device.boot().qemu(["-device", "i6300esb"]).boots();
    assert_eq!(guest.is_healthy_in("a").is_running().run(state), "one\0\nactive");
    guest.install("/data/good.raucb").run("echo kept >/var/lib/app/note");
    let (guest, _) = guest.reboot_until_up();
    assert_eq!(guest.is_healthy_in("b").is_running().run(state), "two\0\nactive");
    assert_eq!(guest.run("fw_printenv BOOT_B_LEFT"), "BOOT_B_LEFT=3");

    guest.install("/data/blind.raucb");
    let mut vm = guest.reboot();
    for _ in 0..3 {
        vm.expect("Trying slot A").expect("boot failed: no disk after 30 s");
    }
    let guest = vm.guest();
    assert_eq!(guest.is_healthy_in("b").is_running().rauc_status(), "booted B, next B, A bad, B good");
    assert_eq!(guest.run("cat /var/lib/app/note"), "kept");
    assert_eq!([guest.mount("/").fstype, guest.mount("/data").source], ["overlay", "/dev/vda4"]);
    shuts_down_clean(guest);
}
