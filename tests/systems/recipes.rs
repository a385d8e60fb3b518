//! The commands on the manual's other pages work, in a directory that has only what the page names.

use rig::{Ab, Arch, Boot, Image, Initramfs, Kernel, Text, Tree, ghaf, host};

use crate::page::recipe;

/// Stands for the clone, with slotinit installed.
fn desk() -> Tree {
    let (checkout, slotctl) = (host::checkout(), host::slotctl());
    Tree::empty()
        .copy(&host::program("slotinit", Arch::X86_64), "bin/slotinit")
        .with(&format!("cp {slotctl:?} bin; ln -s {checkout:?}/{{initramfs,packaging}} ."))
}

/// With a root directory at `path`, whose kernel is at /boot/vmlinuz.
fn desk_with_root(path: &str) -> Tree {
    let root = Tree::probe()
        .with_modules(Kernel::PACKED, "virtio_pci virtio_blk ext4 crc32c_generic squashfs")
        .copy(&host::kernel(Kernel::PACKED).join("vmlinuz"), "/boot/vmlinuz");
    desk().with(&format!("cp -a {:?} {path}", root.path()))
}

/// With the `PATH` of an ordinary user, which lacks /usr/sbin.
#[track_caller]
fn follow(desk: &Tree, commands: &str) -> Text {
    Text(desk.run(&format!("HOME=$PWD PATH=$PWD/bin:/usr/bin:/bin\n{commands}")))
}

fn file(desk: &Tree, path: &str) -> Image {
    Image::copy_of(&desk.path().join(path))
}

#[test]
fn building_images() {
    let commands = recipe("docs/building-images.md", "slotctl inspect initramfs.img");
    follow(&desk_with_root("rootfs"), &commands).says("virtio_blk");
}

#[test]
fn grub() {
    let desk = desk_with_root("rootfs");
    let commands = recipe("docs/boot-loaders.md", "grub-mkimage");
    // Nothing that one build leaves may stop the next.
    follow(&desk, &format!("{commands}\n{commands}"));
    Boot::from_ovmf(&file(&desk, "images/disk.img")).boots().is_healthy_in("a");
}

#[test]
fn buildroot() {
    let desk = desk_with_root("target");
    let commands = recipe("docs/boot-loaders.md", "$TARGET_DIR");
    follow(&desk, &format!("BINARIES_DIR=. SLOTINIT=bin/slotinit TARGET_DIR=target\n{commands}"));
    follow(&desk, "slotctl inspect initramfs.img").says("virtio_blk");
}

/// The tests of the updaters boot such a disk, and install such an artifact.
#[test]
fn mender() {
    let desk = desk_with_root("rootfs").with(
        "cp initramfs/mender/{boot.cmd,genimage.cfg} .; openssl genpkey -algorithm ed25519 -out private.pem",
    );
    // The page asks for root.
    follow(&desk, &format!("PATH=$PATH:/usr/sbin\n{}", recipe("docs/mender.md", "genimage")));
    follow(&desk, &recipe("docs/mender.md", "mender-artifact write"));
    follow(&desk, "mender-artifact read 2.mender").says("slot-image");
    file(&desk, "images/disk.img").explained("--cmdline root=/dev/vda2").says("has a seal");
}

/// The tests of installing cover `scripts/build`, which takes minutes.
#[test]
fn the_raspberry_pis_layer() {
    let desk = desk().file("scripts/build", "#!/bin/sh\nmkdir \"$SLOTINIT_DIST\"");
    follow(&desk, &recipe("docs/raspberry-pi.md", "cp -r"));
    assert_eq!(desk.run("ls my-image/layer/slotinit"), "dist\ninstall\nslotinit.yaml");
}

#[test]
fn an_initramfs_for_a_board() {
    let (kernel, busybox) = (Kernel::Aarch64, host::busybox(Arch::Aarch64));
    let desk = desk()
        .file("scripts/build", "#!/bin/sh")
        .copy(&host::program("slotinit", Arch::Aarch64), "target/dist/aarch64/slotinit")
        .copy(&kernel.device_trees().join("broadcom/bcm2711-rpi-4-b.dtb"), "board.dtb")
        .copy(&busybox, "rootfs/bin/busybox")
        .copy(&host::kernel(kernel).join("image"), "Image")
        .copy(
            &Ab::of_image(Tree::busybox(Arch::Aarch64).copy(&busybox, "/sbin/init").erofs()).disk().path(),
            "disk.img",
        )
        .with(&format!("mkdir -p rootfs/lib/modules; cp -r {:?} rootfs/lib/modules", kernel.modules()));
    follow(&desk, &recipe("docs/bring-up.md", "--why")).says("sdhci-iproc");
    follow(&desk, &recipe("docs/building-images.md", "--for"));
    follow(&desk, &recipe("docs/bring-up.md", "--cmdline")).says("slot a").says("slot b");
    follow(&desk, &recipe("docs/raspberry-pi.md", "initramfs_2712"));
    follow(&desk, "slotctl inspect initramfs_2712").says("aarch64");
    let with_shell = recipe("docs/bring-up.md", "--debug-shell").replace("/path/to", "rootfs/bin");
    follow(&desk, &format!("{with_shell}\nslotctl inspect initramfs.img")).says("shell");
}

/// A Debian 13 with these packages, since Debian 12 has no ukify. Its /tmp has a kernel and an initramfs.
fn desk_with_ukify(packages: &[&str], initramfs: Initramfs) -> Tree {
    Tree::debian_13_with(packages)
        .copy(&host::slotctl(), "/usr/bin/slotctl")
        .copy(&host::kernel(Kernel::PACKED).join("vmlinuz"), "/tmp/vmlinuz")
        .copy(&initramfs.build().path(), "/tmp/initramfs.img")
}

/// The tests of Ghaf's updates cover the command for the device.
#[test]
fn an_update_for_ghaf() {
    let desk = desk_with_ukify(&crate::ghaf::PACKAGES, ghaf::initramfs())
        .copy(&Tree::probe().erofs().path(), "/tmp/root.erofs")
        .with("openssl req -x509 -newkey rsa -noenc -subj /CN=db -keyout tmp/db.key -out tmp/db.pem");
    let commands = recipe("docs/ghaf-updates.md", "manifest build");
    let on_host = Vec::from_iter(commands.lines().filter(|line| !line.contains("image install"))).join("\n");
    desk.run_inside(&format!(
        "cd /tmp\n{on_host}\nslotctl verify update/*.manifest; sbverify --cert db.pem update/*.efi"
    ));
}

#[test]
fn a_uki_with_a_signed_policy() {
    let initramfs = Initramfs { kernel: Kernel::PACKED, ..Initramfs::default() };
    let desk = desk_with_ukify(&crate::tokens::PACKAGES, initramfs).with(
        "cd tmp; openssl genpkey -algorithm rsa -out pcr.key; openssl pkey -in pcr.key -pubout -out pcr.pem",
    );
    let commands = recipe("docs/tpm.md", "ukify build");
    Text(desk.run_inside(&format!("cd /tmp; CMDLINE=rw\n{commands}\nukify inspect *.efi"))).says(".pcrsig");
}

#[test]
fn each_way_to_seal_gives_the_same_image() {
    let signer = "#!/bin/sh\nopenssl pkeyutl -sign -rawin -inkey private.pem -in \"$1\"";
    let desk = desk().copy(&Tree::probe().erofs().path(), "bare.img").file("sign-with-hsm", signer);
    let [with_key, others @ ..] = ["genpkey", "--signer", "--message"].map(|words| {
        follow(&desk, &format!("cp bare.img root.img\n{}", recipe("docs/sealing.md", words)));
        file(&desk, "root.img").checksum()
    });
    assert_ne!(with_key, file(&desk, "bare.img").checksum());
    assert_eq!(others, [with_key.as_str(); 2]);
}

#[test]
fn verity() {
    let desk = desk().copy(&Tree::probe().erofs().path(), "root.img");
    let printed = follow(&desk, &recipe("docs/verity.md", "veritysetup format"));
    let hash = printed.lines().find_map(|line| line.strip_prefix("Root hash:")).unwrap().trim();
    let (root, tree) = (file(&desk, "root.img"), file(&desk, "root.verity"));
    let disk = Image::gpt(&[("system_a", &root), ("verity_a", &tree), ("persistent", &Image::data())]);
    disk.explained(&format!("--cmdline 'slotinit.slot=a roothash={hash}' --verify")).says("verified");
}

#[test]
fn ostree() {
    let desk = desk_with_root("tree").file("tree/etc/os-release", "ID=test\nPRETTY_NAME=Test\n").with(
        "cd tree; mkdir usr; mv bin sbin lib usr; ln -s usr/{bin,sbin,lib} .; mv boot/vmlinuz usr/lib/modules/*/",
    );
    follow(&desk, &recipe("docs/ostree.md", "ostree admin deploy"));
    // OSTree makes a deployment immutable, and then nothing could remove it.
    let disk = desk.image(
        "chattr -i sysroot/ostree/deploy/main/deploy/*/ || :; mke2fs -q -t ext4 -L sysroot -d sysroot $IMAGE 128M",
    );
    let options = desk.run("sed -n 's/^options //p' sysroot/boot/loader/entries/*");
    let initramfs = desk.run("ls $PWD/sysroot/boot/ostree/*/initramfs*");
    let guest = Boot::new(&disk, options).kernel(Kernel::PACKED).initramfs(initramfs.as_ref()).boots();
    assert_eq!(guest.status["layout"], "ostree");
}
