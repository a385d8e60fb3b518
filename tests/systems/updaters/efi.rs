//! What SWUpdate's and sysupdate's devices share: Debian 13, OVMF, and an example's `make-release`.

use rig::{Arch, Boot, Image, Kernel, Tree, host};

use super::device::{Fault, release};
use crate::page::recipe;

#[rustfmt::skip]
const PACKAGES: [&str; 10] = [
    "swupdate", "libebgenv0", "efibootguard", "systemd-container", "systemd-boot", "systemd-boot-efi", "systemd-ukify",
    "e2fsprogs", "openssl", "cpio",
];

pub struct Disks {
    system: Image,
    updates: Image,
}

pub fn debian() -> Tree {
    Tree::debian_13_with(&PACKAGES)
        .with_modules(Kernel::PACKED, "vfat nls_cp437 nls_ascii autofs4 efivarfs")
        .with("rm -f etc/systemd/system/*.wants/{swupdate*,e2scrub*,systemd-boot-update*}")
}

/// A build host, with a copy of this directory of `initramfs/` as /project.
pub fn workshop(example: &str) -> Tree {
    Tree::debian_13_with(&PACKAGES)
        .with(&format!("cp -r {:?} project", host::checkout().join("initramfs").join(example)))
        .copy(&host::kernel(Kernel::PACKED).join("vmlinuz"), "/project/vmlinuz")
}

impl Disks {
    /// With version 1 installed, and what `make-release` makes of versions 2 and 3 on the second disk.
    /// The commands are those of `page`.
    pub fn make(page: &str, workshop: Tree, root: impl Fn() -> Tree, fault: Fault) -> Self {
        let (project, commands) = (workshop.path().join("project"), recipe(page, "mkfs.erofs"));
        let [mkfs, make_release, genimage] = Vec::from_iter(commands.lines()).try_into().unwrap();
        for version in [3, 2, 1] {
            let files = Tree::empty().copy(&project.join("slotinit.conf"), "/etc/slotinit.conf");
            let (root, initramfs) = release(version, fault, root(), files, Kernel::PACKED, "efivarfs");
            workshop.run(&format!("cd project; ln -sfn {:?} rootfs; {mkfs}", root.path()));
            std::fs::copy(initramfs.path(), project.join("initramfs.img")).unwrap();
            let make_release = make_release.replace(" 1 ", &format!(" {version} "));
            workshop.run_inside(&format!("cd project; {make_release} {}", Arch::X86_64.cmdline()));
        }
        Self {
            // Nothing that one build leaves may stop the next.
            system: workshop.image(&format!("cd project; {genimage}; {genimage}; mv images/disk.img $IMAGE")),
            updates: workshop.image("mkdir out; mv project/update-[23]* out; mkfs.erofs --quiet $IMAGE out"),
        }
    }

    pub fn system(&self) -> &Image {
        &self.system
    }

    pub fn power_on(&self) -> Boot {
        Boot::from_ovmf(&self.system).drive(&self.updates)
    }
}
