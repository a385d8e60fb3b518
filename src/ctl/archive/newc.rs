//! The "new ASCII" cpio format, the only one that the kernel unpacks.

use std::collections::HashMap;
use std::rc::Rc;

use rustix::fs::FileType;

use super::{Archive, Entry, MAX_SIZE, Unpacked, too_large};
use crate::error::{Error, Result};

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
            return Err(too_large().about(&"the image"));
        }
        write_entry(&mut bytes, inode, path.trim_start_matches('/'), entry, mtime);
    }
    write_entry(&mut bytes, 0, TRAILER, &Entry::file(0, Vec::new()), 0);
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    Ok(bytes)
}

fn write_entry(bytes: &mut Vec<u8>, inode: u32, name: &str, entry: &Entry, mtime: u32) {
    let mode = entry.kind.as_raw_mode() | entry.permissions;
    let links = if entry.kind.is_dir() { 2 } else { 1 };
    let (size, name_size, (major, minor)) = (entry.data.len() as u32, name.len() as u32 + 1, entry.device);
    let fields = [inode, mode, 0, 0, links, mtime, size, 0, 0, major, minor, name_size, 0];
    let fields = fields.map(|field| format!("{field:08X}")).concat();
    for part in [format!("{MAGIC}{fields}{name}\0").as_bytes(), &entry.data] {
        bytes.extend_from_slice(part);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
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

fn record(bytes: &mut &[u8]) -> Result<Record> {
    let header = take(bytes, HEADER_SIZE, 0)?;
    let fields = header.get(MAGIC.len()..).filter(|_| starts(header)).and_then(|digits| {
        let field = |digits| u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        digits.chunks(8).map(field).collect::<Option<Vec<u32>>>()
    });
    let Some(&[inode, mode, _, _, links, _, size, on_major, on_minor, major, minor, name_size, _]) =
        fields.as_deref()
    else {
        return Err(damaged("has a header that is not newc"));
    };
    let (kind, size, name_size) = (FileType::from_raw_mode(mode), size as usize, name_size as usize);
    if name_size > MAX_NAME_SIZE || (kind.is_symlink() && size > MAX_NAME_SIZE) {
        return Err(damaged("has a path longer than the kernel allows"));
    }
    let name = take(bytes, name_size, (HEADER_SIZE + name_size).wrapping_neg() % 4)?;
    let data = take(bytes, size, size.wrapping_neg() % 4)?;
    Ok(Record {
        name: String::from_utf8_lossy(name).trim_end_matches('\0').into(),
        entry: Entry { device: (major, minor), ..Entry::new(kind, mode & 0o7777, data.into()) },
        shared_inode: (kind.is_file() && links > 1).then_some([on_major, on_minor, inode]),
    })
}

fn take<'a>(bytes: &mut &'a [u8], length: usize, padding: usize) -> Result<&'a [u8]> {
    let taken = bytes.split_off(..length).ok_or_else(|| damaged("is cut short"))?;
    *bytes = bytes.get(padding..).unwrap_or_default();
    Ok(taken)
}

fn damaged(how: &str) -> Error {
    error!(Invalid, "the cpio archive {how}").advice("build or copy it again")
}
