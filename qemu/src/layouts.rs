//! The disks that most tests start from.

use crate::{Image, Initramfs, Tree, host};

/// The Raspberry Pi's A/B layout. Change a field, then ask for the [`disk`](Self::disk).
pub struct Ab {
    pub system_a: Image,
    pub system_b: Image,
    pub persistent: Image,
}

impl Ab {
    /// The same erofs root in both slots, and an empty data partition.
    pub fn of(root: &Tree) -> Self {
        Self::of_image(root.erofs())
    }

    pub fn of_image(system: Image) -> Self {
        Self { system_a: system.clone(), system_b: system, persistent: Image::data() }
    }

    pub fn probe() -> Self {
        Self::of(&Tree::probe())
    }

    pub fn with_data(self, persistent: Image) -> Self {
        Self { persistent, ..self }
    }

    /// 1 bootconfig, 2 boot_a, 3 boot_b, 4 system_a, 5 system_b, 6 persistent.
    pub fn disk(&self) -> Image {
        Self::disk_with(&[
            ("system_a", &self.system_a),
            ("system_b", &self.system_b),
            ("persistent", &self.persistent),
        ])
    }

    /// The same, with this kernel and initramfs in both boot partitions, as a Raspberry Pi's firmware would find them.
    pub fn disk_that_boots(&self, initramfs: &Initramfs, cmdline: &str) -> Image {
        let autoboot = "[all]\ntryboot_a_b=1\nboot_partition=2\n[tryboot]\nboot_partition=3\n";
        let config = Tree::empty().file("/autoboot.txt", autoboot).vfat("BOOTCONFIG", 1);
        let boot = Tree::empty()
            .file("/config.txt", "kernel=vmlinuz\ninitramfs initramfs.img followkernel\n")
            .file("/cmdline.txt", cmdline)
            .copy(&host::kernel(initramfs.kernel).join("vmlinuz"), "/vmlinuz")
            .copy(&initramfs.build().path(), "/initramfs.img")
            .vfat("BOOT", 64);
        Image::gpt(&[
            ("bootconfig", &config),
            ("boot_a", &boot),
            ("boot_b", &boot),
            ("system_a", &self.system_a),
            ("system_b", &self.system_b),
            ("persistent", &self.persistent),
        ])
    }

    /// The firmware's three partitions, then `rest`.
    pub fn disk_with(rest: &[(&str, &Image)]) -> Image {
        let (config, boot) = (Tree::empty().vfat("BOOTCONFIG", 1), Tree::empty().vfat("BOOT", 1));
        Image::gpt(&[&[("bootconfig", &config), ("boot_a", &boot), ("boot_b", &boot)], rest].concat())
    }
}
