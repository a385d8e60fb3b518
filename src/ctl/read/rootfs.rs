//! A target's root as a directory of this machine.

use std::path::PathBuf;

use crate::error::Result;
use crate::files::{Directory, Files, Node};
use crate::plan::is_within;

/// An OSTree tree keeps in /usr/etc what a deployment has as /etc, and here it shows there too.
#[derive(Clone)]
pub struct Rootfs(pub PathBuf);

impl Rootfs {
    /// Where a canonical path of the tree is on this machine.
    pub fn locate(&self, path: &str) -> PathBuf {
        self.directory().locate(&self.stored(path))
    }

    fn directory(&self) -> Directory {
        Directory(self.0.clone())
    }

    fn stored(&self, path: &str) -> String {
        let has_files =
            |name| std::fs::read_dir(self.0.join(name)).is_ok_and(|mut names| names.next().is_some());
        let is_moved = is_within(path, "/etc") && !has_files("etc") && has_files("usr/etc");
        if is_moved { format!("/usr{path}") } else { path.into() }
    }
}

impl Files for Rootfs {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        self.directory().node(&self.stored(path))
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        self.directory().contents(&self.stored(path))
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        self.directory().names(&self.stored(path))
    }
}
