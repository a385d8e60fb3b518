//! The files that a boot finds once it has mounted something. We mount nothing, so they come from
//! `--rootfs`, and are otherwise taken to be in order.

use std::path::PathBuf;

use super::mounts::Mounts;
use crate::error::Result;
use crate::files::{Directory, Files, Node};
use crate::plan::{Base, is_within};

/// What an OSTree deployment or a NixOS system may have, wherever that is.
const OPTIONAL: [&str; 3] = ["/.usr-ovl-work", "/prepare-root.conf", "/prepare-root"];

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
            _ if path.starts_with("/sbin/") => Some(Node::File { executable: true }),
            "/etc/machine-id" => Some(Node::File { executable: false }),
            "/etc/selinux/config" | "/ostree/repo/config" => None,
            _ if is_within(path, "/usr/share/factory") => None,
            _ if OPTIONAL.iter().any(|name| path.ends_with(name)) => None,
            _ => Some(boot_link(path).map_or(Node::Directory, Node::Link)),
        }
    }
}

/// Where `path` would lead, if it has the form of one of OSTree's links to a deployment.
fn boot_link(path: &str) -> Option<String> {
    match *path.split('/').collect::<Vec<_>>() {
        ["", "ostree", "root.a" | "root.b"] => Some("deploy/STATEROOT/deploy/COMMIT".into()),
        ["", "ostree", "boot.0" | "boot.1", stateroot, _, _] => {
            Some(format!("../../../deploy/{stateroot}/deploy/COMMIT"))
        }
        _ => None,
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
