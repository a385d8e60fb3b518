//! erofs, by erofs-rs. Only its asynchronous half reads a volume in pieces, and none of our reads ever waits.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use erofs_rs::r#async::EroFS;
use erofs_rs::backend::AsyncImage;
use erofs_rs::types::Inode;

use super::{Format, MAX_NAMES, damaged, unsupported};
use crate::error::Result;
use crate::files::Node;
use crate::format::reader::Reader;

struct Volume(Reader);

impl AsyncImage for Volume {
    async fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> erofs_rs::Result<()> {
        self.0.fill(offset, buffer).map_err(|error| erofs_rs::Error::OutOfBounds(error.cause().into()))
    }
}

fn now<T>(work: impl Future<Output = erofs_rs::Result<T>>) -> Result<T> {
    match pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Err(erofs_rs::Error::NotSupported(what))) => {
            Err(unsupported(format_args!("this erofs ({what})")))
        }
        Poll::Ready(outcome) => outcome.map_err(damaged),
        Poll::Pending => Err(unsupported("this erofs")),
    }
}

struct Erofs(EroFS<Volume>);

pub(super) fn open(reader: Reader) -> Result<Box<dyn Format>> {
    Ok(Box::new(Erofs(now(EroFS::new(Volume(reader)))?)))
}

impl Erofs {
    /// Each name in a directory with its inode, until `is_enough`.
    fn entries(&self, path: &str, is_enough: &dyn Fn(&[u8]) -> bool) -> Result<Vec<(String, Inode)>> {
        now(async {
            let (mut listing, mut entries) = (self.0.read_dir(path).await?, Vec::new());
            while let Some(entry) =
                listing.next_entry().await.transpose()?.filter(|_| entries.len() < MAX_NAMES)
            {
                entries.push((String::from_utf8_lossy(entry.dir_entry.file_name()).into(), entry.inode));
                if is_enough(entry.dir_entry.file_name()) {
                    break;
                }
            }
            Ok(entries)
        })
    }
}

impl Format for Erofs {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        let Some((parent, name)) = path.rsplit_once('/').filter(|(_, name)| !name.is_empty()) else {
            return Ok(Some(Node::Directory));
        };
        if self.node(parent)? != Some(Node::Directory) {
            return Ok(None);
        }
        let last = self.entries(&format!("{parent}/"), &|listed| listed == name.as_bytes())?.pop();
        let Some((_, inode)) = last.filter(|(listed, _)| listed == name) else { return Ok(None) };
        Ok(Some(if inode.is_dir() {
            Node::Directory
        } else if inode.is_file() {
            Node::File {
                executable: std::os::unix::fs::PermissionsExt::mode(&inode.permissions()) & 0o111 != 0,
            }
        } else if inode.is_symlink() {
            Node::Link(now(self.0.read_link_inode(inode))?.to_string_lossy().into())
        } else {
            Node::Special
        }))
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        Ok(self.entries(path, &|_| false)?.into_iter().map(|(name, _)| name).collect())
    }

    fn start(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        now(async {
            let mut file = self.0.open(path).await?;
            let (mut bytes, mut piece) = (Vec::new(), vec![0; limit.min(1 << 20) as usize]);
            while (bytes.len() as u64) < limit
                && let length @ 1.. = file.read(&mut piece).await?
            {
                bytes.extend(piece.get(..length).unwrap_or_default());
            }
            bytes.truncate(limit as usize);
            Ok(bytes)
        })
    }
}
