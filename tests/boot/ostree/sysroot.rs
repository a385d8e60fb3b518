//! Sysroots made by Debian 12's OSTree.

use rig::{Arch, Guest, Initramfs, Kernel, Ostree, Tree, host};

const KERNEL: &str = "/usr/lib/modules/0/vmlinuz";
const INITRAMFS: &str = "/usr/lib/modules/0/initramfs.img";

fn deploy(root: Tree, stateroots: &str) -> Tree {
    let root = root.file("/usr/local/libexec/reference", include_str!("reference.sh"));
    Ostree::Debian12.deploy(root, stateroots, "")
}

/// Debian with our initramfs in its commit, deployed in the stateroots `main` and `second`.
pub fn debian() -> Tree {
    let modules = vec!["virtio_pci,virtio_blk,ext4".into()];
    let mut initramfs = Initramfs { kernel: Kernel::PACKED, modules, ..Initramfs::default() };
    initramfs.add_file("/etc/slotinit.conf", include_str!("../../../initramfs/ostree.conf"));
    let root = Tree::debian_with_storage_tools()
        .copy(&host::kernel(Kernel::PACKED).join("vmlinuz"), KERNEL)
        .copy(&initramfs.build().path(), INITRAMFS);
    deploy(root, "second main")
}

/// The probe, deployed in the stateroot `main`, and the command line of its entry.
pub fn probe() -> (Tree, String) {
    let reference = "usr/lib/ostree/ostree-prepare-root";
    let root = Tree::probe()
        .program(&host::packages(Arch::X86_64, &["ostree-boot"]).join(reference), reference)
        .with_blank_kernel();
    let sysroot = deploy(root, "main");
    let cmdline = sysroot.entry_options();
    (sysroot, cmdline)
}

/// Asserts that Debian's ostree-prepare-root would have made the same mounts.
#[track_caller]
pub fn matches_the_reference(guest: &Guest) {
    guest.has_the_mounts_of(&guest.run("unshare -m sh -e /usr/local/libexec/reference"), "/run/reference");
}
