//! The "new ASCII" cpio format, the only one that the kernel unpacks.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::rc::Rc;

use cpio::{NewcBuilder, NewcReader};
use rustix::fs::FileType;

use super::{Archive, Entry, MAX_SIZE, Unpacked, too_large};
use crate::error::{Context, Error, Result};

const MAGIC: &str = "070701";
/// The same, with a checksum that we do not need.
const MAGIC_WITH_SUM: &str = "070702";
const HEADER_SIZE: usize = 110;
const TRAILER: &str = "TRAILER!!!";
/// The kernel's PATH_MAX, which counts the NUL.
const MAX_NAME_SIZE: usize = 4096;
/// A distribution's initramfs has a few thousand.
const MAX_ENTRIES: usize = 1 << 18;

pub fn starts(bytes: &[u8]) -> bool {
    [MAGIC, MAGIC_WITH_SUM].iter().any(|magic| bytes.starts_with(magic.as_bytes()))
}

pub fn write(archive: &Archive, mtime: u32) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (inode, (path, entry)) in (1..).zip(archive.entries()) {
        if path.len() >= MAX_NAME_SIZE {
            return Err(error!(Invalid, "{path} is too long for the kernel").advice("pack it elsewhere"));
        }
        if bytes.len() + entry.data.len() > MAX_SIZE {
            return Err(too_large().about("the image"));
        }
        write_entry(&mut bytes, inode, path.trim_start_matches('/'), entry, mtime).context(path)?;
    }
    cpio::newc::trailer(&mut bytes).context("cannot end the archive")?;
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    Ok(bytes)
}

fn write_entry(bytes: &mut Vec<u8>, inode: u32, name: &str, entry: &Entry, mtime: u32) -> io::Result<()> {
    let (mode, (major, minor)) = (entry.kind.as_raw_mode() | entry.permissions, entry.device);
    let header =
        NewcBuilder::new(name).ino(inode).mode(mode).mtime(mtime).rdev_major(major).rdev_minor(minor);
    let mut writer =
        header.nlink(if entry.kind.is_dir() { 2 } else { 1 }).write(bytes, entry.data.len() as u32);
    writer.write_all(&entry.data)?;
    writer.finish().map(drop)
}

/// Unpacks one archive, up to its trailer, from the front of `bytes`.
pub fn read(bytes: &mut &[u8], into: &mut Unpacked) -> Result<()> {
    let mut hard_links: HashMap<_, (Vec<String>, Rc<Vec<u8>>)> = HashMap::new();
    loop {
        let Record { name, entry, shared_inode } = record(bytes)?;
        if name == TRAILER {
            break;
        }
        let archive = &mut into.archive;
        if archive.entries.len() + into.dropped.len() >= MAX_ENTRIES {
            return Err(error!(Invalid, "the archive has more than the limit of {MAX_ENTRIES} entries")
                .advice("check that it is the right file"));
        }
        let path = archive.place_of(name.trim_end_matches('/'))?;
        // The kernel makes /dev itself.
        if !path
            .rsplit_once('/')
            .is_some_and(|(parent, _)| parent == "/dev" || archive.files().is_directory(parent))
        {
            into.dropped.push(path);
            continue;
        }
        // Any one name of a hard-linked file may carry the contents.
        if let Some(inode) = shared_inode {
            let (paths, data) = hard_links.entry(inode).or_default();
            paths.push(path.clone());
            if !entry.data.is_empty() {
                *data = entry.data.clone();
            }
        }
        if path != "/" {
            archive.entries.insert(path, entry);
        }
    }
    for (paths, data) in hard_links.into_values() {
        for path in paths {
            into.archive.entries.entry(path).and_modify(|entry| entry.data = data.clone());
        }
    }
    Ok(())
}

struct Record {
    name: String,
    entry: Entry,
    /// The device and inode of a file with more than one name.
    shared_inode: Option<[u32; 3]>,
}

/// The crate refuses a name that is not UTF-8, which the kernel takes. So it gets a `?` for any other byte.
struct Ascii<'a, 'b>(&'a mut &'b [u8]);

impl Read for Ascii<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        buffer.iter_mut().take(length).filter(|byte| !byte.is_ascii()).for_each(|byte| *byte = b'?');
        Ok(length)
    }
}

fn record(bytes: &mut &[u8]) -> Result<Record> {
    let unreadable = |cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => damaged("is cut short"),
        _ => damaged("has a header that is not newc"),
    };
    let name = bytes.get(HEADER_SIZE..).unwrap_or_default();
    let name = String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned();
    let header = NewcReader::new(Ascii(bytes)).map_err(unreadable)?.entry().clone();
    let (kind, size) = (FileType::from_raw_mode(header.mode()), header.file_size() as usize);
    if header.name().len() >= MAX_NAME_SIZE || (kind.is_symlink() && size > MAX_NAME_SIZE) {
        return Err(damaged("has a path longer than the kernel allows"));
    }
    let data = bytes.split_off(..size).ok_or_else(|| damaged("is cut short"))?;
    *bytes = bytes.get(size.wrapping_neg() % 4..).unwrap_or_default();
    let device = (header.rdev_major(), header.rdev_minor());
    Ok(Record {
        name,
        entry: Entry { device, ..Entry::new(kind, header.mode() & 0o7777, data.into()) },
        shared_inode: (kind.is_file() && header.nlink() > 1)
            .then(|| [header.dev_major(), header.dev_minor(), header.ino()]),
    })
}

fn damaged(how: &str) -> Error {
    error!(Invalid, "the cpio archive {how}").advice("build or copy it again")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_need_not_be_utf_8() {
        let mut bytes = Vec::new();
        write_entry(&mut bytes, 1, "é-x", &Entry::file(0o644, b"data".into()), 0).unwrap();
        bytes[HEADER_SIZE + 3] = 0xff;
        let Record { name, entry, .. } = record(&mut &bytes[..]).unwrap();
        assert_eq!((name.as_str(), &entry.data[..]), ("é-\u{fffd}", &b"data"[..]));
    }
}
