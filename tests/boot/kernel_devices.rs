//! Block devices and partitions that the kernel makes by itself, and tables that it reads otherwise.

use rig::{Ab, Boot, Bus, Drive, Image, Tree};

#[test]
fn a_mapping_that_is_there_before_the_init_is_usable() {
    let root = Tree::probe().ext4("mapped", 16);
    // Debian's kernels lack CONFIG_DM_INIT, so dmsetup does what that would.
    let make = "modprobe -a virtio_pci virtio_blk dm-mod
        /sbin/dmsetup create --noudevsync early --table '0 32768 linear /dev/vda 2048'";
    let disk = Image::blank(17).with(&format!("dd if={:?} of=$IMAGE bs=1M seek=1", root.path()));
    for name in ["/dev/dm-0", "/dev/mapper/early", "LABEL=mapped"] {
        let cmdline = format!("root={name} dm-mod.create=\"early,,,rw,0 32768 linear /dev/vda 2048\"");
        let boot = Boot::new(&disk, cmdline).build_option("--add-program", "/sbin/dmsetup");
        assert_eq!(boot.after(make).boots().mount("/").source, "/dev/dm-0");
    }
}

#[test]
fn a_table_that_the_kernel_has_ignored_is_refused_by_name() {
    let cmdline = "root=/dev/dm-0 rootwait dm-mod.create=\"a,,,ro,0 8 linear /dev/vda 0\"";
    let console = Boot::new(&Tree::probe().erofs(), cmdline).unforeseen().fails();
    console.says("the kernel has made no mapping of dm-mod.create=").says("CONFIG_DM_INIT");
}

#[test]
fn the_partitions_of_a_table_that_only_the_kernel_reads_are_usable() {
    let (system, data) = (Tree::probe().ext4("system", 16), Image::data());
    // A partition starts at a cylinder, of 16065 sectors. The third is the whole disk.
    let disk = Image::blank(80).with(&format!(
        "printf 'label: sun\\nstart=16065,size=48195\\nstart=64260,size=80325\\n' | sfdisk -q $IMAGE
         dd if={:?} of=$IMAGE seek=16065 conv=notrunc,sparse
         dd if={:?} of=$IMAGE seek=64260 conv=notrunc,sparse",
        system.path(),
        data.path()
    ));
    let boot = Boot::new(&disk, "slotinit.slot=a").config("a.system = LABEL=system\ndata = /dev/vda2");
    let guest = boot.kernel(rig::Kernel::Linux6_1).unforeseen().boots();
    guest.is_healthy_in("a");
    assert_eq!([guest.mount("/").source, guest.mount("/var").source], ["/dev/vda1", "/dev/vda2"]);
}

#[test]
fn blkdevparts_that_the_kernel_has_ignored_is_named() {
    let cmdline = "root=/dev/vda2 rootwait=0 blkdevparts=vda:1M(boot),-(root)";
    let console = Boot::new(&Image::blank(4), cmdline).unforeseen().fails();
    console.says("vda: the kernel has ignored blkdevparts=").says("CONFIG_CMDLINE_PARTITION");
}

/// With both GPT headers changed, and their checksums right for their first `size` bytes.
fn with_headers(disk: Image, size: usize, change: impl Fn(&mut [u8])) -> Image {
    let bytes = std::fs::read(disk.path()).unwrap();
    [512, bytes.len() - 512].into_iter().fold(disk, |disk, at| {
        let mut header = bytes[at..][..size].to_vec();
        header[12..20].copy_from_slice(&(size as u64).to_le_bytes());
        change(&mut header);
        let checksum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(&header);
        header[16..20].copy_from_slice(&checksum.to_le_bytes());
        disk.overwritten(at as u64, &header)
    })
}

#[test]
fn a_gpt_header_is_as_long_as_it_says_and_stays_so_when_it_grows() {
    let disk = with_headers(Ab::probe().disk(), 128, |header| header[100] = 7).padded(128);
    for _ in 0..2 {
        let guest = Boot::new(&disk, "slotinit.slot=a slotinit.grow=yes").boots();
        guest.is_healthy_in("a").log.lacks("damaged").lacks("kernel has no");
        assert!(guest.run("cat /sys/block/vda/vda6/size").parse::<u32>().unwrap() > 200_000);
        guest.power_off();
    }
    assert_eq!(disk.run("od -An -tu4 -j524 -N4 $IMAGE").trim(), "128");
}

#[test]
fn a_table_that_the_kernel_rejects_gets_all_of_its_partitions() {
    // The image's last usable sector is past the end of this disk, but no partition is.
    let disk = with_headers(Ab::probe().disk(), 92, |header| header[51] = 1);
    let guest = Boot::new(&disk, "slotinit.slot=a").unforeseen().boots();
    guest.is_healthy_in("a").log.says("the kernel rejects the GPT of vda");
    assert_eq!(guest.run("ls /sys/block/vda | grep -c vda"), "6");
}

#[test]
fn a_bus_address_finds_a_namespace_that_sysfs_files_under_its_subsystem() {
    let (first, twin) = (Ab::probe().disk(), Ab::probe().disk());
    let drive = format!("if=none,id=shared,driver=raw,file.filename={}", twin.path().display());
    let boot = Boot::new(Drive::new(&first, Bus::Nvme), "slotinit.slot=a slotinit.disk=0000:00:1a.0")
        .qemu(["-drive", &drive, "-device", "nvme-subsys,id=pool,nqn=pool"])
        .qemu(["-device", "nvme,serial=pool,subsys=pool,addr=1a", "-device", "nvme-ns,drive=shared"]);
    let guest = boot.unforeseen().boots();
    let root = guest.is_healthy_in("a").mount("/").source.replace("/dev/", "/sys/class/block/");
    guest.run(&format!("realpath {root}")).says("/virtual/nvme-subsystem/");
}

#[test]
fn a_named_partition_that_is_missing_is_in_the_error() {
    let system = Tree::probe().erofs();
    let verity = system.verity("");
    let disk = Image::gpt(&[("system_a", &system), ("system_b", &system), ("hash_b", &verity.tree)]);
    let boot = Boot::new(&disk, format!("slotinit.slot=b roothash={}", verity.hash));
    boot.config("b.verity = PARTLABEL=hsah_b").fails().says("b.verity").says("hsah_b").says("3 hash_b");
}
