//! Sysroots made by the real `ostree admin`, and their boot entries.

use rig::{Arch, Boot, Guest, Image, Initramfs, Kernel, Mount, Tree, host};

const KERNEL: &str = "/usr/lib/modules/0/vmlinuz";
const INITRAMFS: &str = "/usr/lib/modules/0/initramfs.img";

fn deploy(root: Tree, stateroots: &str) -> Tree {
    root.file("/usr/local/libexec/reference", include_str!("reference.sh"))
        .with(&format!("STATEROOTS='{stateroots}'\n{}", include_str!("deploy.sh")))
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
        .file("/usr/lib/os-release", "ID=probe\n")
        .file(KERNEL, "")
        .file(INITRAMFS, "");
    let sysroot = deploy(root, "main");
    let cmdline = sysroot.run("sed -n 's/^options //p' boot/loader/entries/*");
    (sysroot, cmdline)
}

/// Does a boot loader's work: starts the kernel, initramfs and options of the `place`th entry.
#[track_caller]
pub fn boot_entry(disk: &Image, place: usize, more_options: &str) -> Guest {
    disk.run("rm -rf boot; debugfs -R 'rdump /boot .' $IMAGE");
    let entry = disk.run(&format!("cat $(ls -vr boot/loader/entries/* | sed -n {place}p)"));
    let field = |key| entry.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let file = |key| disk.path().with_file_name("boot").join(field(key));
    let boot = Boot::new(disk, [field("options "), more_options].join(" ")).initramfs(&file("initrd /"));
    boot.qemu(["-kernel".into(), file("linux /")]).boots()
}

/// Asserts that Debian's ostree-prepare-root would have made the same mounts.
#[track_caller]
pub fn matches_the_reference(guest: &Guest) {
    let table = |mounts: Vec<Mount>, top: &str| {
        let of_root = mounts.iter().filter(|mount| ["ext4", "overlay"].contains(&mount.fstype.as_str()));
        let line = |mount: &Mount| {
            let target = mount.target.strip_prefix(top)?.trim_matches('/');
            Some(format!("/{target} {}[{}] {} {}", mount.source, mount.root, mount.fstype, mount.options))
        };
        let mut lines = Vec::from_iter(of_root.filter_map(line));
        lines.sort();
        lines
    };
    let theirs = guest.run("unshare -m sh -e /usr/local/libexec/reference");
    let theirs = theirs.lines().filter(|line| line.contains(" - ")).map(Mount::parse).collect();
    assert_eq!(table(guest.mounts(), "/"), table(theirs, "/run/reference"));
}
