//! The files that a boot finds once it has mounted something. We mount nothing, so they come from
//! `--rootfs`, and are otherwise taken to be in order.

use std::path::PathBuf;

use super::mounts::Mounts;
use crate::error::Result;
use crate::files::{Directory, Files, Node};
use crate::plan::Base;

/// One of a boot's trees, as its mounts have put it together.
pub struct Contents {
    pub base: Base,
    pub mounts: Mounts,
    pub rootfs: Option<PathBuf>,
    /// The program that an unknown tree is taken to have.
    pub init: String,
}

impl Contents {
    /// The image's files and the path of `path` among them, if it is known.
    fn known(&self, path: &str) -> Option<(Directory, String)> {
        Some((Directory(self.rootfs.clone()?), self.mounts.in_image(&self.base.at(path))?))
    }

    /// A tree that gives a plan no reason to complain, and nothing more to do.
    fn assumed(&self, path: &str) -> Option<Node> {
        match path {
            _ if path == self.init => Some(Node::File { executable: true }),
            "/etc/machine-id" => Some(Node::File { executable: false }),
            "/etc/selinux/config" => None,
            _ => Some(Node::Directory),
        }
    }
}

impl Files for Contents {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        self.known(path).map_or_else(|| Ok(self.assumed(path)), |(image, path)| image.node(&path))
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        self.known(path).map_or(Ok(Vec::new()), |(image, path)| image.contents(&path))
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        self.known(path).map_or(Ok(Vec::new()), |(image, path)| image.names(&path))
    }
}
