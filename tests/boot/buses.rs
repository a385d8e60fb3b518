//! Every kind of disk, under the name that the kernel gives it.

use rig::{Ab, Boot, Bus, Drive, Image, Kernel};

#[track_caller]
fn boots_from(drive: Drive, kernel: Kernel, system: &str) {
    let guest = Boot::new(drive, "root=PARTLABEL=system_b").kernel(kernel).boots();
    assert_eq!(guest.is_healthy_in("b").mount("/").source, system);
}

#[test]
fn nvme() {
    boots_from(Drive::new(&Ab::probe().disk(), Bus::Nvme), Kernel::Recent, "/dev/nvme0n1p5");
}

#[test]
fn sd() {
    boots_from(Drive::new(&Ab::probe().disk().padded(64), Bus::Sd), Kernel::default(), "/dev/mmcblk0p5");
}

#[test]
fn scsi() {
    boots_from(Drive::new(&Ab::probe().disk(), Bus::Scsi), Kernel::Recent, "/dev/sda5");
}

#[test]
fn usb() {
    boots_from(Drive::new(&Ab::probe().disk(), Bus::Usb), Kernel::default(), "/dev/sda5");
}

#[test]
fn sectors_of_4096_bytes() {
    let Ab { system_a, system_b, persistent } = Ab::probe();
    let disk =
        Image::gpt_4096(&[("system_a", &system_a), ("system_b", &system_b), ("persistent", &persistent)]);
    boots_from(Drive::from(&disk).sector_size(4096), Kernel::default(), "/dev/vda2");
}
