//! Read-only views of a file tree: the initramfs, the new root, or a stand-in for either.

use std::fs;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;

use crate::error::{Context, Result};
use crate::sys::directory;

/// No file that we parse comes near this.
pub const MAX_FILE_SIZE: u64 = 1 << 20;
/// The kernel's own limit.
const MAX_LINKS: u32 = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    Directory,
    File { executable: bool },
    Link(String),
    Special,
}

/// A tree whose absolute symlinks point into itself. Paths start at its top.
///
/// An implementation gets only paths with no symlink before their last part.
pub trait Files {
    /// What is at `path`, without following a link there.
    fn node(&self, path: &str) -> Result<Option<Node>>;
    fn contents(&self, path: &str) -> Result<Vec<u8>>;
    fn names(&self, path: &str) -> Result<Vec<String>>;
}

impl dyn Files + '_ {
    /// `path` without symlinks, `.` or `..`. Its last parts need not exist.
    pub fn canonical(&self, path: &str) -> Result<String> {
        Ok(self.resolve(path, false)?.0)
    }

    /// The same, for a tree that will not be `/`: there an absolute link, or `..` at the top, leads out.
    #[cfg(feature = "ostree")]
    pub fn beneath(&self, path: &str) -> Result<String> {
        Ok(self.resolve(path, true)?.0)
    }

    /// With what is there.
    fn resolve(&self, path: &str, is_confined: bool) -> Result<(String, Option<Node>)> {
        let leaves = || error!(Invalid, "{path} leads out of its file system");
        let mut resolved = String::new();
        let mut pending: Vec<String> = path.rsplit('/').map(String::from).collect();
        let (mut links, mut last_seen) = (0, None);
        while let Some(part) = pending.pop() {
            match part.as_str() {
                "" | "." => continue,
                ".." if is_confined && resolved.is_empty() => return Err(leaves()),
                ".." => {
                    resolved.truncate(resolved.rfind('/').unwrap_or(0));
                    last_seen = None;
                    continue;
                }
                _ => {}
            }
            let next = format!("{resolved}/{part}");
            let node = self.node(&next)?;
            let Some(Node::Link(target)) = node else {
                (resolved, last_seen) = (next, Some(node));
                continue;
            };
            (links, last_seen) = (links + 1, None);
            if links > MAX_LINKS {
                return Err(error!(Invalid, "{path}: the symlink {next} loops")
                    .advice("repair the link in the image"));
            }
            if target.starts_with('/') {
                if is_confined {
                    return Err(leaves());
                }
                resolved.clear();
            }
            pending.extend(target.rsplit('/').map(String::from));
        }
        if resolved.is_empty() {
            resolved.push('/');
        }
        let node = last_seen.map_or_else(|| self.node(&resolved), Ok)?;
        Ok((resolved, node))
    }

    /// What `path` leads to.
    pub fn follow(&self, path: &str) -> Result<Option<Node>> {
        Ok(self.resolve(path, false)?.1)
    }

    pub fn is_directory(&self, path: &str) -> bool {
        matches!(self.follow(path), Ok(Some(Node::Directory)))
    }

    pub fn is_program(&self, path: &str) -> bool {
        matches!(self.follow(path), Ok(Some(Node::File { executable: true })))
    }

    /// The bytes of a regular file, or `None` where there is nothing.
    pub fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let (resolved, node) = self.resolve(path, false)?;
        match node {
            None => Ok(None),
            Some(Node::File { .. }) => self.contents(&resolved).map(Some),
            Some(_) => Err(error!(Invalid, "{path} is not a regular file").advice("replace it with one")),
        }
    }

    /// The sorted names in a directory; none where there is no directory.
    pub fn list(&self, path: &str) -> Result<Vec<String>> {
        let (resolved, node) = self.resolve(path, false)?;
        if node != Some(Node::Directory) {
            return Ok(Vec::new());
        }
        let mut names = self.names(&resolved)?;
        names.sort();
        Ok(names)
    }
}

/// For a file that was read up to one byte past [`MAX_FILE_SIZE`].
pub fn check_size(path: &str, bytes: Vec<u8>) -> Result<Vec<u8>> {
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(error!(Invalid, "{path} is larger than the limit of 1 MiB")
            .advice("check that it is the right file"));
    }
    Ok(bytes)
}

/// A directory of this machine.
pub struct Directory(pub PathBuf);

impl Directory {
    /// Where a [`canonical`](Files::canonical) path of the tree is on this machine.
    pub fn locate(&self, path: &str) -> PathBuf {
        self.0.join(path.trim_start_matches('/'))
    }
}

impl Files for Directory {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        use std::os::unix::fs::MetadataExt;
        let located = self.locate(path);
        let metadata = match fs::symlink_metadata(&located) {
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            other => other.context(format_args!("cannot look at {path}"))?,
        };
        Ok(Some(if metadata.is_dir() {
            Node::Directory
        } else if metadata.is_file() {
            Node::File { executable: metadata.mode() & 0o111 != 0 }
        } else if metadata.is_symlink() {
            let target = fs::read_link(&located).context(format_args!("cannot read the link {path}"))?;
            Node::Link(target.to_string_lossy().into_owned())
        } else {
            Node::Special
        }))
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        fs::File::open(self.locate(path))
            .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
            .context(format_args!("cannot read {path}"))?;
        check_size(path, bytes)
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        directory::list(&self.locate(path)).context(format_args!("cannot list {path}"))
    }
}

#[cfg(test)]
pub mod fake {
    use super::*;

    /// A tree written as `(path, contents)`. A path that ends in `/` is a directory, contents that
    /// start with `-> ` make a symlink, and with `#!` a program.
    pub struct Tree<'a>(pub &'a [(&'a str, &'a str)]);

    impl Files for Tree<'_> {
        fn node(&self, path: &str) -> Result<Option<Node>> {
            Ok(match self.0.iter().find(|(name, _)| *name == path) {
                Some((_, text)) => Some(match text.strip_prefix("-> ") {
                    Some(target) => Node::Link(target.into()),
                    None => Node::File { executable: text.starts_with("#!") },
                }),
                None => (!self.names(path)?.is_empty()).then_some(Node::Directory),
            })
        }

        fn contents(&self, path: &str) -> Result<Vec<u8>> {
            Ok(self.0.iter().find(|(name, _)| *name == path).unwrap().1.into())
        }

        fn names(&self, path: &str) -> Result<Vec<String>> {
            let prefix = format!("{}/", path.trim_end_matches('/'));
            let below = self.0.iter().filter_map(|(name, _)| name.strip_prefix(&prefix));
            let mut names: Vec<String> = below.map(|rest| rest.split('/').next().unwrap().into()).collect();
            names.dedup();
            Ok(names)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::fake::Tree;
    use super::*;

    #[test]
    fn links_resolve_inside_the_tree() {
        let tree: &dyn Files = &Tree(&[
            ("/home", "-> var/home"),
            ("/sbin", "-> /usr/sbin"),
            ("/up", "-> ../../.."),
            ("/usr/sbin/init", "-> ../lib/systemd"),
            ("/usr/lib/systemd", "#!"),
            ("/loop", "-> loop"),
        ]);
        assert_eq!(tree.canonical("/home/pi").unwrap(), "/var/home/pi");
        assert_eq!(tree.canonical("/up/sbin/./init").unwrap(), "/usr/lib/systemd");
        assert_eq!(tree.canonical("/up").unwrap(), "/");
        assert!(tree.is_program("/sbin/init"));
        assert_eq!(tree.canonical("/loop/x").unwrap_err().cause(), "/loop/x: the symlink /loop loops");
    }

    #[test]
    fn a_directory_lists_sorted_and_refuses_a_huge_file() {
        let top = tempfile::tempdir().unwrap();
        fs::write(top.path().join("b"), "bee").unwrap();
        fs::File::create(top.path().join("a")).unwrap().set_len(MAX_FILE_SIZE + 1).unwrap();
        std::os::unix::fs::symlink("/b", top.path().join("c")).unwrap();
        let tree: &dyn Files = &Directory(top.path().into());
        assert_eq!(tree.list("/").unwrap(), ["a", "b", "c"]);
        assert_eq!(tree.read("/c").unwrap().unwrap(), b"bee");
        assert_eq!(tree.read("/b/none").unwrap(), None);
        assert_eq!(tree.read("/a").unwrap_err().cause(), "/a is larger than the limit of 1 MiB");
    }
}
