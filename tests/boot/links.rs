//! The names in /dev/disk/by-path and by-id, held against udev's own.

use rig::{Ab, Boot, Bus, Drive, Image, Tree};

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn every_link_that_udev_makes_names_the_same_disk_for_us() {
    // The slowest disk has the root, so that the init sees them all.
    let root = Drive::new(&Image::gpt(&[("root", &Tree::debian().erofs())]), Bus::Usb);
    let other = || Image::blank(4);
    let (ata, serial) = (other(), other());
    let backend =
        |id, image: &Image| format!("if=none,id={id},driver=raw,file.filename={}", image.path().display());
    let mut boot =
        Boot::new(root, "root=PARTLABEL=root slotinit.log=debug rootdelay=3 systemd.volatile=state")
            .modules("ahci")
            .qemu(["-drive", &backend("ata", &ata), "-drive", &backend("serial", &serial)])
            .qemu([
                "-device",
                "ahci,id=sata",
                "-device",
                "ide-hd,drive=ata,bus=sata.2,wwn=0x5000c50015ea71ac",
            ])
            .qemu(["-device", "virtio-blk-pci,drive=serial,serial=a b,addr=1b"]);
    for bus in [Bus::Nvme, Bus::Sd, Bus::Scsi, Bus::Virtio] {
        boot = boot.drive(Drive::new(&other(), bus));
    }
    let guest = boot.unforeseen().boots();
    let links = guest.run(
        "udevadm settle
         for l in /dev/disk/by-path/* /dev/disk/by-id/*; do echo $(basename $(readlink $l)) is $l; done",
    );
    for kind in ["ata-", "wwn-", "usb-", "scsi-", "mmc-", "nvme-", "virtio-", "pci-"] {
        links.says(&format!("/{kind}"));
    }
    for link in links.lines().filter(|link| !link.ends_with("-part1")) {
        guest.log.says(&format!("{link}\n"));
    }
}

#[test]
fn a_link_chooses_among_twins() {
    let first = Ab::probe().disk();
    let second = Drive::new(&first.clone(), Bus::Nvme);
    for words in [
        "root=/dev/disk/by-path/pci-0000:00:10.0-nvme-1-part5",
        "slotinit.slot=b slotinit.disk=/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_0",
    ] {
        let guest = Boot::new(second.clone(), words).drive(&first).boots();
        assert_eq!(guest.is_healthy_in("b").mount("/var").source, "/dev/nvme0n1p6");
    }
}
