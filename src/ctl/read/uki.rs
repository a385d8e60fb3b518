//! The sections of a unified kernel image.

use crate::error::{Error, Result};
use crate::format::bytes::Fields;
use crate::format::reader::Reader;
use crate::format::text;

const SECTION_HEADER_SIZE: usize = 40;
/// Far above what any kernel takes.
const MAX_COMMAND_LINE: u64 = 64 << 10;
const MAX_PROFILES: usize = 256;

fn not_uki(why: &str) -> Error {
    error!(Invalid, "it is not a unified kernel image: {why}")
}

/// The PE header, and where it starts.
fn header(image: &Reader) -> Result<(u64, [u8; 24])> {
    let dos = image.array::<64>(0).ok().filter(|dos| dos.starts_with(b"MZ"));
    let start = dos.map(|dos| u64::from(dos.le32(60)));
    let header = start.and_then(|start| image.array::<24>(start).ok()).filter(|pe| pe.starts_with(b"PE\0\0"));
    start.zip(header).ok_or_else(|| not_uki("it has no PE header"))
}

/// The processor that it is for, by the name that `uname -m` gives.
pub fn machine(image: &Reader) -> Option<&'static str> {
    let machines =
        [(0x8664, "x86_64"), (0x14c, "i686"), (0xaa64, "aarch64"), (0x1c2, "armv7l"), (0x5064, "riscv64")];
    let number = header(image).ok()?.1.le16(4);
    machines.into_iter().find(|(known, _)| *known == number).map(|(_, name)| name)
}

/// What orders it in systemd-boot's menu.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    pub sort_key: Option<String>,
    pub version: Option<String>,
}

/// `None` for a file that systemd-boot would not list.
pub fn listing(image: &Reader) -> Option<Listing> {
    sections(image, ".linux").ok()?.first()?;
    let section = sections(image, ".osrel").ok()?.into_iter().next()?;
    let release = section.bytes(0, section.size().min(MAX_COMMAND_LINE) as usize).ok()?;
    let release = release.text(0, release.len());
    let value = |key: &&str| {
        let found = release.lines().rev().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix('='));
        found.map(|value| text::unquote(value).to_owned())
    };
    ["PRETTY_NAME", "IMAGE_ID", "NAME", "ID"].iter().find_map(value)?;
    Some(Listing {
        sort_key: ["IMAGE_ID", "ID"].iter().find_map(value),
        version: ["IMAGE_VERSION", "VERSION", "VERSION_ID", "BUILD_ID"].iter().find_map(value),
    })
}

/// Those of a PE file that have this name: one, or one for each profile.
pub fn sections(image: &Reader, name: &str) -> Result<Vec<Reader>> {
    let (start, header) = header(image)?;
    let (count, optional_size) = (usize::from(header.le16(6)), u64::from(header.le16(20)));
    let table = image.bytes(start + header.len() as u64 + optional_size, count * SECTION_HEADER_SIZE)?;
    let contents = |section: &[u8]| {
        // The size in memory is exact; the size in the file is rounded up.
        let (start, length) = (section.le32(20).into(), section.le32(8).min(section.le32(16)).into());
        image
            .holds(start, length)
            .then(|| image.slice(start, length))
            .ok_or_else(|| not_uki("it is cut short"))
    };
    table.chunks(SECTION_HEADER_SIZE).filter(|section| section.text(0, 8) == name).map(contents).collect()
}

pub fn command_lines(image: &Reader) -> Result<Vec<String>> {
    let sections = sections(image, ".cmdline")?;
    if sections.is_empty() {
        return Err(not_uki("it has no .cmdline section"));
    }
    if sections.len() > MAX_PROFILES || sections.iter().any(|section| section.size() > MAX_COMMAND_LINE) {
        return Err(not_uki("its .cmdline sections are too long or too many"));
    }
    let text =
        |section: &Reader| Ok(section.bytes(0, section.size() as usize)?.text(0, section.size() as usize));
    sections.iter().map(text).collect()
}
