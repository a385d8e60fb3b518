//! Loading what the boot needs, and no more.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rig::{Ab, Boot, Guest, Image, Initramfs, Kernel, Text, Tree};

use crate::luks::{boot_from, encrypted_root};

fn loaded(guest: &Guest) -> Vec<String> {
    let mut names = Vec::from_iter(
        guest.fact("/proc/modules").lines().map(|line| line.split(' ').next().unwrap().to_owned()),
    );
    names.sort();
    names
}

#[test]
fn only_what_the_boot_needs_is_loaded_from_the_default_set() {
    let disk = Tree::probe().erofs();
    let cmdline = "root=/dev/vda virtio-blk.queue_depth=17";
    let guest = Boot::new(&disk, cmdline).kernel(Kernel::Recent).only_modules("default").boots();
    // Where crc32c is a module, it is a soft dependency, whose other provider is for another processor.
    let has_crc_modules = Kernel::Recent.modules().join("kernel/lib/libcrc32c.ko.xz").exists();
    let expected =
        if has_crc_modules { "crc32c_generic erofs libcrc32c virtio_blk" } else { "erofs virtio_blk" };
    assert_eq!(loaded(&guest).join(" "), expected);
    guest.log.lacks("cannot load");
    assert_eq!(guest.run("cat /sys/module/virtio_blk/parameters/queue_depth"), "17");
}

#[test]
fn a_provider_that_refuses_this_processor_is_no_fault() {
    // This one does not declare what it needs, so only loading it can tell.
    let modules = "camellia_generic,camellia-aesni-avx-x86_64,cbc";
    let volume = encrypted_root("--cipher camellia-cbc-plain64 -s 256");
    let guest = boot_from(&volume).config("log = debug").modules(modules).boots();
    guest.log.says("camellia-aesni-avx-x86_64 is for other hardware").lacks("cannot load");
}

#[test]
fn file_systems_that_the_settings_foretell_load_before_the_disk_is_there() {
    for (words, module) in [("slotinit.slot=a", "ext4"), ("root=/dev/vdb rootfstype=erofs", "erofs")] {
        let boot = Boot::new(&Image::blank(1), format!("{words} rootwait slotinit.log=debug loglevel=7"));
        boot.start().expect(&format!("slotinit: loaded {module}")).console().lacks("slotinit: booting");
    }
}

#[test]
fn every_compression_is_in_a_form_that_the_kernel_takes() {
    let disk = Tree::probe().erofs();
    for format in ["zstd", "gzip", "lz4", "xz"] {
        let boot = Boot::new(&disk, "root=/dev/vda").only_modules("virtio_pci,virtio_blk,erofs");
        let guest = boot.build_option("--compress", format).boots();
        guest.run("dmesg").lacks("Initramfs unpacking failed");
    }
}

#[test]
fn a_file_system_without_its_module_is_named() {
    let console =
        Boot::new(&Ab::probe().disk(), "slotinit.slot=a").only_modules("virtio_pci,virtio_blk").fails();
    console.says("/dev/vda4 as erofs: the kernel has no driver for it").says("slotctl build --module erofs");
}

#[test]
fn modules_for_another_release_name_both() {
    let [packed, running] = [Kernel::Recent, Kernel::Linux6_1];
    let archive =
        rig::Initramfs { kernel: packed, modules: vec!["virtio_blk".into()], ..Default::default() }.build();
    let boot = Boot::new(&Ab::probe().disk(), "slotinit.slot=a rootwait=0").kernel(running);
    let [packed, running] =
        [packed, running].map(|kernel| kernel.modules().file_name().unwrap().display().to_string());
    boot.initramfs(&archive.path())
        .unforeseen()
        .fails()
        .says(&format!("modules for {packed}, but the kernel is {running}"));
}

#[test]
fn an_initramfs_for_one_disk_has_just_what_its_boots_use() {
    let system = Tree::probe().squashfs();
    let cmdline = format!("slotinit.slot=a roothash={}", system.append_verity(""));
    let data = Image::data().luks("");
    let disk = Ab::of_image(system).with_data(data).disk();
    let build = |crypttab: &str| {
        let files = Tree::empty().file("/etc/key", Image::KEY).file("/etc/crypttab", crypttab);
        let mut initramfs = Initramfs {
            modules: vec!["virtio_pci,virtio_blk".into()],
            files: Some(files),
            ..Default::default()
        };
        initramfs.arguments = vec!["--for".into(), disk.path().into(), "--cmdline".into(), (&cmdline).into()];
        initramfs.build()
    };
    let initramfs = build("data PARTLABEL=persistent /etc/key");
    let packed = Text(initramfs.run("cpio -t --quiet <$IMAGE"));
    packed.says("/squashfs.ko").says("/xts.ko").lacks("/erofs.ko").lacks("/essiv.ko").lacks("/overlay.ko");
    let guest = Boot::new(&disk, &cmdline).initramfs(&initramfs.path()).boots();
    assert_eq!(guest.is_healthy_in("a").mount("/var").source, "/dev/mapper/data");

    packed.lacks("/efivarfs.ko");
    disk.run("sgdisk -t 1:ef00 $IMAGE");
    Text(build("data PARTLABEL=persistent /etc/key").run("cpio -t --quiet <$IMAGE")).says("/efivarfs.ko");

    // With no key, the data could hold anything.
    Text(build("data PARTLABEL=persistent none").run("cpio -t --quiet <$IMAGE"))
        .says("/ext4.ko")
        .says("/erofs.ko");
    let refusal = catch_unwind(AssertUnwindSafe(|| build(""))).err().unwrap();
    Text(*refusal.downcast().unwrap()).says("it is degraded");
}
