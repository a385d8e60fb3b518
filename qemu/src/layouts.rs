//! The disks that most tests start from.

use crate::{Image, Tree};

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

    /// The firmware's three partitions, then `rest`.
    pub fn disk_with(rest: &[(&str, &Image)]) -> Image {
        let (config, boot) = (Tree::empty().vfat("BOOTCONFIG", 1), Tree::empty().vfat("BOOT", 1));
        Image::gpt(&[&[("bootconfig", &config), ("boot_a", &boot), ("boot_b", &boot)], rest].concat())
    }
}
