//! What rpi-image-gen does to a root, with our layer's real hook in its place. `stock` has that
//! image's fstab, and stand-ins for its scripts, generators and units.

use rig::{Arch, Image, Kernel, Tree, host};

pub const EROFS: &str = "erofs defaults 0 0";
pub const EXT4: &str = "ext4 ro,relatime,commit=30 0 1";
pub const OWNERS_KEY: &str = "ssh-ed25519 AAAA owner";

const CMDLINE: &str = "root=/dev/disk/by-slot/active/system rootwait fsck.repair=yes";
const MODULES: &str = "autofs4 erofs ext4 vfat nls_cp437 nls_ascii dm-verity dm-crypt xts ecb loop \
    virtio_pci virtio_blk nvme sdhci_pci mmc_block xhci_pci usb_storage sd_mod";
const CHECKERS: [&str; 4] = ["e2fsprogs", "libext2fs2", "libcom-err2", "dosfstools"];

/// The image layer's last step: /home and /var ship on the data partition alone.
const MOVE_STATE: &str = "
    mkdir -p $DATA/slots/system_{a,b} $DATA/shared
    cp -a home $DATA/; cp -a var $DATA/slots/system_a/; cp -a var $DATA/slots/system_b/
    find home var -mindepth 1 -delete
    mkdir -m 1777 var/tmp; mkdir -p var/{log,cache,spool,lib}
    cp -a $DATA/slots/system_a/var/lib/app var/lib/";

pub struct Stock {
    pub root: Tree,
    pub data: Image,
    pub initramfs: Image,
    pub cmdline: String,
}

impl Stock {
    pub fn new(root_in_fstab: &str, mapping: Option<&str>) -> Self {
        let root = customised_root(root_in_fstab, mapping);
        let said = run_layer(&root);
        assert!(!said.contains("warning") && !said.contains("no longer run"), "{said}");
        let initramfs = Image::copy_of(&root.path().join("boot/firmware/initramfs_2712"));

        let data = Tree::empty();
        root.run(&format!("rm boot/firmware/*; DATA={:?} {MOVE_STATE}", data.path()));
        Self { root, data: data.ext4("PERSISTENT", 96), initramfs, cmdline: CMDLINE.into() }
    }
}

fn customised_root(root_in_fstab: &str, mapping: Option<&str>) -> Tree {
    let options = "luks,initramfs,keyscript=/lib/cryptsetup/keyscripts/hwkey";
    let crypttab = mapping.map(|name| format!("{name} /dev/disk/by-slot/{name} none {options}\n"));
    let stock = host::checkout().join("tests/boot/raspberry_pi/stock");
    Tree::debian()
        .with_packages(Arch::X86_64, &CHECKERS)
        .with_modules(Kernel::default(), MODULES)
        .file("/etc/crypttab", crypttab.unwrap_or_default())
        .file("/var/lib/app/state", "")
        .file("/var/lib/dbus/machine-id", "0123456789abcdef0123456789abcdef\n")
        .file("/etc/app/conf", "from the image")
        .file("/home/pi/.ssh/authorized_keys", OWNERS_KEY)
        .file("/boot/firmware/kernel_2712.img", "kernel")
        .file("/boot/firmware/initramfs_2712", "stock")
        .with(&format!(
            "cp -r {stock:?}/. .
             echo '/dev/disk/by-slot/active/system / {root_in_fstab}' >>etc/fstab
             echo pi:x:1000:1000::/home/pi:/bin/bash >>etc/passwd
             chown -R 1000:1000 home/pi; chmod 700 home/pi/.ssh; chmod 600 etc/app/conf
             echo -n kernel >boot/vmlinuz-$(ls lib/modules)
             mkdir -p bootfs etc/systemd/system/sysinit.target.wants
             ln -s ../machine-id-sync.service etc/systemd/system/sysinit.target.wants/
             ln -s ../persistent-shared-init.service etc/systemd/system/local-fs.target.wants/"
        ))
}

/// Gives what it prints.
fn run_layer(root: &Tree) -> String {
    let dist = Tree::empty()
        .copy(&host::program("slotinit", Arch::X86_64), "x86_64/slotinit")
        .file("x86_64/slotctl", format!("#!/bin/sh\nexec {:?} \"$@\"\n", host::slotctl()));
    let hook = host::checkout().join("packaging/rpi-image-gen/layer/slotinit/install");
    root.run(&format!(
        "IGconf_slotinit_dist={:?} IGconf_slotinit_options='--compress none' {hook:?} $PWD 2>&1
         test -x usr/bin/slotctl",
        dist.path()
    ))
}
