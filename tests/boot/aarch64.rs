//! 64-bit ARM, with the device tree that a Raspberry Pi's firmware leaves.

use rig::{Ab, Arch, Boot, Bus, Drive, Image, Initramfs, Kernel, Tree, host};

use crate::luks::with_crypttab;

/// The same in both slots.
const CMDLINE: &str = "root=/dev/disk/by-slot/active/system rootwait";
// The firmware's boot modes.
const SD: u32 = 1;
const USB: u32 = 4;
const NVME: u32 = 6;

fn ab() -> Ab {
    Ab::of(&Tree::probe_for(Arch::Aarch64))
}

/// The same disk as an SD card and as NVMe.
fn with_twins(disk: &Image) -> Boot {
    Boot::new(Drive::new(&disk.clone().padded(64), Bus::Sd), CMDLINE).drive(Drive::new(disk, Bus::Nvme))
}

#[test]
fn the_device_tree_names_the_sd_card_and_its_slot() {
    let guest = with_twins(&ab().disk()).pi(SD, 3).boots();
    guest.is_healthy_in("b");
    assert_eq!(
        [guest.mount("/").source, guest.mount("/persistent").source],
        ["/dev/mmcblk0p5", "/dev/mmcblk0p6"]
    );
}

#[test]
fn a_boot_mode_names_a_kind_of_medium_and_the_usual_name_only_breaks_a_tie() {
    let (disk, photos) = (ab().disk().padded(64), Tree::empty().vfat("PHOTOS", 1));
    let boot = |cards: &[&Image]| {
        let boot = Boot::new(Drive::new(&disk.clone(), Bus::Nvme), CMDLINE).pi(SD, 3);
        cards.iter().fold(boot, |boot, &card| boot.drive(Drive::new(&card.clone(), Bus::Sd)))
    };
    let root = |boot: Boot| boot.boots().is_healthy_in("b").mount("/").source;
    // The kernel probes the two hosts side by side, so now and then the second card is mmcblk0.
    let card = root(boot(&[&photos, &disk]).unforeseen());
    assert!(matches!(card.as_str(), "/dev/mmcblk1p5" | "/dev/mmcblk0p5"), "{card}");
    assert_eq!(root(boot(&[&disk, &disk])), "/dev/mmcblk0p5");
}

#[test]
fn the_device_tree_names_nvme_and_a_program_of_the_root_gives_its_key() {
    let Ab { system_a, system_b, persistent } = ab();
    let inner = Image::gpt(&[("system_a", &system_a), ("system_b", &system_b), ("persistent", &persistent)]);
    let disk = Ab::disk_with(&[("crypt", &inner.luks("--label OSDATA_CRYPT"))]).padded(128);
    let crypttab = "osdata_crypt /dev/disk/by-slot/osdata_crypt /etc/key luks,keyscript=/bin/cat";
    let root = Tree::empty().with_packages(Arch::Aarch64, &["coreutils", "libc6"]);
    let boot = with_crypttab(with_twins(&disk).pi(NVME, 2), crypttab);
    let guest = boot.build_option("--rootfs", root.path()).build_option("--add-program", "cat").boots();
    assert_eq!(guest.is_healthy_in("a").mount("/").source, "/dev/mapper/osdata_crypt1");
    assert_eq!(guest.run("realpath /dev/disk/by-slot/osdata_crypt"), "/dev/nvme0n1p4");
}

#[test]
fn usb_boots_with_the_default_modules_when_exactly_one_disk_fits() {
    let (disk, stick) = (ab().disk(), Tree::empty().vfat("PHOTOS", 1));
    let boot = Boot::new(Drive::new(&disk, Bus::Usb), CMDLINE).drive(Drive::new(&stick, Bus::Usb));
    let guest = boot
        .drive(Drive::new(&disk.clone(), Bus::Nvme))
        .pi(USB, 3)
        .only_modules("default")
        .unforeseen()
        .boots();
    assert!(guest.is_healthy_in("b").mount("/").source.starts_with("/dev/sd"));
}

#[test]
fn two_usb_disks_that_fit_are_both_named() {
    let usb = || Drive::new(&ab().disk(), Bus::Usb);
    // USB disks come one by one, and the delay lets both be seen.
    let console = Boot::new(usb(), format!("{CMDLINE} rootdelay=8")).drive(usb()).pi(USB, 2).fails();
    console.says("boot failed: more than one disk has the root: sda, sdb");
}

#[test]
fn the_default_modules_hold_what_debians_kernel_leaves_out_for_a_raspberry_pi() {
    let image = Initramfs { kernel: Kernel::Aarch64, modules: Vec::new(), ..Initramfs::default() }.build();
    let listing = image.run(&format!("{:?} inspect --json $IMAGE", host::slotctl()));
    for module in
        ["sdhci-iproc", "bcm2835", "dwc2", "reset-raspberrypi", "gpio-regulator", "fixed", "bcm2835_wdt"]
    {
        assert!(listing.contains(&format!("/{module}.ko\"")), "no {module} in {listing}");
    }
}
