//! The next boot says why earlier ones have failed.

use rig::{Ab, Boot, Guest, Image, Initramfs, Kernel, Nvram, Tree};

use crate::repair::{self, damaged};

/// `SLOT COUNT CAUSE` for each.
pub fn failures(guest: &Guest) -> Vec<String> {
    let line = |boot: &serde_json::Value| {
        let cause = boot["message"].as_str().unwrap().lines().next().unwrap();
        format!("{} {} {cause}", boot["slot"].as_str().unwrap_or("-"), boot["count"])
    };
    guest.status["failed_boots"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_failure_at_any_stage_is_left_on_the_data() {
    let disk = Ab { system_b: Image::blank(8), ..Ab::probe() }.disk();
    let fail = |words: &str| Boot::new(&disk, format!("slotinit.slot=b {words}")).unforeseen().fails();
    fail("slotinit.grow=perhaps");
    fail("");
    fail("");
    disk.flash(5, &Tree::probe().file("/sbin/init", "#!/no/interpreter\n").erofs());
    fail("slotinit.break=panic");
    fail("");

    let guest = Boot::new(&disk, "slotinit.slot=a").boots();
    let [setting, empty, panic, exec] = &failures(guest.is_healthy_in("a"))[..] else {
        panic!("{}", guest.status)
    };
    assert_eq!(setting, "b 1 slotinit.grow=: `perhaps` is not a value that it takes");
    assert_eq!([empty, exec], ["b 2 slot b (vda5) is empty", "b 1 cannot run the init"]);
    assert!(panic.starts_with("b 1 slotinit panicked at"), "{panic}");
    let (boots, now) = (&guest.status["failed_boots"], guest.run("date +%s").parse::<u64>().unwrap());
    assert!(boots[1]["image"].is_null() && boots[3]["image"].as_str().unwrap().len() == 16, "{boots}");
    assert!(now.abs_diff(boots[3]["time"].as_u64().unwrap()) < 3600);
    guest.log.says("failed boots of slot b: 2 with `slot b (vda5) is empty`");
}

#[test]
fn nothing_is_repaired_formatted_or_unlocked_for_the_record() {
    let root = repair::root().with("rm sbin/init");
    let with_data = |data: &Image| Image::gpt(&[("system_a", &root.erofs()), ("persistent", data)]);
    let locked = with_data(&Image::data().luks(""));
    for disk in [damaged(&root, "ssv state 2"), with_data(&Image::blank(32)), locked] {
        let (before, boot) = (disk.checksum(), Boot::new(&disk, "slotinit.slot=a").config("format = yes"));
        let is_luks = disk.partition(2).run("head -c 4 $IMAGE | tr -d '\\0'") == "LUKS";
        let crypttab = if is_luks { "data PARTLABEL=persistent /key" } else { "" };
        boot.file("/etc/crypttab", crypttab).file("/key", Image::KEY).fails().says("no init in slot a");
        assert_eq!(disk.checksum(), before);
    }
}

#[test]
fn without_data_it_is_left_in_ramoops() {
    let (disk, memory) = (Tree::probe().erofs(), Image::blank(512));
    let boot = |words: &str| {
        let ramoops = "memmap=1M$0x8000000 ramoops.mem_address=0x8000000 ramoops.mem_size=0x100000";
        // Memory in a file outlasts QEMU, as a board's does a reset.
        let backend =
            format!("memory-backend-file,id=ram,size=512M,share=on,mem-path={}", memory.path().display());
        Boot::new(&disk, format!("root=/dev/vda {ramoops} {words}"))
            .config("load = ramoops")
            .modules("ramoops")
            .qemu(["-object", &backend, "-M", "memory-backend=ram"])
    };
    boot("init=/absent").fails();
    boot("init=/absent").fails();
    let guest = boot("").boots();
    assert_eq!(failures(&guest), ["- 2 no init in vda"]);
    assert!(guest.mounts().iter().all(|mount| mount.fstype != "pstore"));
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn in_efis_pstore_a_boot_loop_leaves_one_dump() {
    let mut initramfs = Initramfs {
        kernel: Kernel::PACKED,
        modules: vec!["virtio_pci,virtio_blk,erofs".into()],
        ..Initramfs::default()
    };
    initramfs.add_file("/etc/slotinit.conf", "load = efi_pstore");
    let esp = Image::esp("os.efi", &initramfs.uki("1", "root=/dev/vda2"));
    let (disk, nvram) = (Image::gpt(&[("esp", &esp), ("root", &Image::blank(8))]), Nvram::blank());
    for _ in 0..3 {
        nvram.boot(&disk).start().end_under_ovmf().says("boot failed: vda2 is empty");
    }
    disk.flash(2, &Tree::probe().erofs());
    let guest = nvram.boot(&disk).boots();
    assert_eq!(failures(&guest), ["- 3 vda2 is empty"]);
    assert_eq!(
        guest.run("mount -t pstore pstore /sys/fs/pstore; cat /sys/fs/pstore/* | grep -c 'Part1$'"),
        "1"
    );
}
