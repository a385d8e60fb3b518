//! An initramfs, as `slotctl build` makes it.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::Command;

use crate::{Image, Kernel, Tree, host};

const FILE_SYSTEMS_AND_TARGETS: &str = "erofs,ext4,squashfs,overlay,vfat,dm-verity,dm-crypt";

pub struct Initramfs {
    pub kernel: Kernel,
    /// By default the init that ships.
    pub init: Option<PathBuf>,
    /// As for `--module`. Empty for the default set.
    pub modules: Vec<String>,
    /// Laid over the top of the archive.
    pub files: Option<Tree>,
    /// More for `slotctl build`.
    pub arguments: Vec<OsString>,
}

impl Default for Initramfs {
    fn default() -> Self {
        let modules = vec![FILE_SYSTEMS_AND_TARGETS.into()];
        Self { kernel: Kernel::default(), init: None, modules, files: None, arguments: Vec::new() }
    }
}

impl Initramfs {
    pub fn add_file(&mut self, path: &str, contents: impl AsRef<[u8]>) {
        self.files = Some(self.files.take().unwrap_or_else(Tree::empty).file(path, contents));
    }

    #[track_caller]
    pub fn build(&self) -> Image {
        let image = Image::blank(0);
        let init = self.init.clone().unwrap_or_else(|| host::program("slotinit", self.kernel.arch()));
        let mut build = Command::new(host::slotctl());
        build.args(["build", "-o"]).arg(image.path()).arg("--init").arg(init);
        build.arg("--modules-dir").arg(self.kernel.modules());
        build.args(self.modules.iter().flat_map(|names| ["--module", names]));
        build.args(self.files.iter().map(|files| format!("--add={}:/", files.path().display())));
        // Emulation makes decompressing slow.
        if !self.arguments.iter().any(|argument| argument == OsStr::new("--compress")) {
            build.args(["--compress", "none"]);
        }
        host::output(build.args(&self.arguments));
        image
    }
}
