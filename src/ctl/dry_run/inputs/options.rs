//! What a dry run is told beside the disks.

use std::path::PathBuf;

use crate::ctl::read::boots::{Blob, Entry};

/// Each is the option of `slotctl explain` that has its name.
#[derive(Default)]
pub struct Options {
    pub initramfs: Option<PathBuf>,
    pub config: Option<PathBuf>,
    pub rootfs: Option<PathBuf>,
    /// The board's device tree, then its overlays.
    pub trees: Vec<PathBuf>,
    pub modules_dir: Option<PathBuf>,
    pub kernel: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub boot_mode: Option<u32>,
    pub boot_partition: Option<u32>,
    pub loader_partuuid: Option<String>,
    /// Whether to read every block of a verified volume.
    pub verify: bool,
}

impl Options {
    /// What the options name takes the place of an entry's own.
    pub fn amend(&self, entry: Entry) -> Entry {
        let trees = Vec::from_iter(self.trees.iter().cloned().map(Blob::Host));
        Entry {
            initramfs: self.initramfs.clone().map_or(entry.initramfs, |path| vec![Blob::Host(path)]),
            trees: if trees.is_empty() { entry.trees } else { trees },
            ..entry
        }
    }
}
