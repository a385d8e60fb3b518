//! Other projects' programs: those that are packed, and once it is mounted the root's own.

use std::fmt::{self, Display, Formatter};
use std::rc::Rc;

use super::{Base, api_mount_over};
use crate::error::Result;
use crate::files::Files;

/// In the order of Debian's initramfs.
pub const PROGRAM_DIRECTORIES: [&str; 4] = ["/sbin", "/usr/sbin", "/bin", "/usr/bin"];
/// Where systemd keeps the programs that are not for typing.
const SYSTEMD_DIRECTORIES: [&str; 2] = ["/usr/lib/systemd", "/lib/systemd"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tool {
    pub path: String,
    /// What it runs in as `/`. `None` for the initramfs.
    pub tree: Option<Base>,
}

/// Where a boot looks for them. What is packed comes first.
#[derive(Clone)]
pub struct Tools<'a> {
    pub initramfs: &'a dyn Files,
    pub root: Option<(Base, Rc<dyn Files>)>,
}

impl Tools<'_> {
    /// The first of `names`, which are one program's.
    pub fn find(&self, names: &[&str]) -> Option<Tool> {
        let packed = find_program(self.initramfs, names).map(|path| Tool { path, tree: None });
        packed.or_else(|| {
            let (base, root) = self.root.as_ref()?;
            Some(Tool { path: find_program(&**root, names)?, tree: Some(*base) })
        })
    }

    pub fn need(&self, names: &[&str]) -> Result<Tool> {
        self.find(names).ok_or_else(|| {
            let name = names.first().unwrap_or(&"");
            match self.root {
                Some(_) => error!(Invalid, "neither the root nor the initramfs has {name}")
                    .advice("install it in the root, or pack it with --add-program"),
                None => error!(Invalid, "the initramfs has no {name}")
                    .advice("build it with a --rootfs that has this program"),
            }
        })
    }

    /// The `fsck` or `mkfs` of a file system.
    pub fn need_for(&self, verb: &str, fstype: &str) -> Result<Tool> {
        let [own, other] = program_names(verb, fstype);
        self.need(&[&own, &other])
    }

    /// The root, if only that has a file at `path`.
    #[cfg(feature = "luks")]
    pub fn tree_of(&self, path: &str) -> Option<&(Base, Rc<dyn Files>)> {
        self.root.as_ref().filter(|(_, root)| !has_key(self.initramfs, path) && has_key(&**root, path))
    }
}

/// A file system's `fsck` or `mkfs`, under each of its names.
pub fn program_names(verb: &str, fstype: &str) -> [String; 2] {
    let own = format!("{verb}.{fstype}");
    match (verb, fstype) {
        ("fsck", "ext2" | "ext3" | "ext4") => [own, "e2fsck".into()],
        (_, "ext2" | "ext3" | "ext4") => [own, "mke2fs".into()],
        _ => [own.clone(), own],
    }
}

/// Whether a keyscript or key file is in `files`, or else where only the running kernel can put it.
pub fn has_key(files: &dyn Files, path: &str) -> bool {
    appears_at_boot(path) || matches!(files.follow(path), Ok(Some(_)))
}

pub fn appears_at_boot(path: &str) -> bool {
    api_mount_over(path).is_some()
}

pub fn find_program(files: &dyn Files, names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| {
        let of_systemd = SYSTEMD_DIRECTORIES.iter().filter(|_| name.starts_with("systemd-"));
        let mut paths = PROGRAM_DIRECTORIES.iter().chain(of_systemd).map(|it| format!("{it}/{name}"));
        paths.find(|path| files.is_program(path))
    })
}

impl Display for Tool {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let owner = if self.tree.is_some() { "the root's " } else { "" };
        write!(f, "{owner}{}", self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake::Tree;

    #[test]
    fn what_is_packed_comes_first_under_any_of_its_names() {
        let root = Tree(&[("/sbin/fsck.ext4", "#!"), ("/lib/systemd/systemd-x", "#!"), ("/sbin/text", "")]);
        let tools =
            Tools { initramfs: &Tree(&[("/bin/e2fsck", "#!")]), root: Some((Base::Image, Rc::new(root))) };
        let found = |names: &[&str]| tools.find(names).map(|tool| tool.to_string());
        assert_eq!(found(&["fsck.ext4", "e2fsck"]).unwrap(), "/bin/e2fsck");
        assert_eq!(found(&["systemd-x"]).unwrap(), "the root's /lib/systemd/systemd-x");
        assert_eq!(found(&["text"]), None);
    }
}
