//! Does the kernel image ask for the store that comes with it?

use super::manifest::Manifest;
use crate::error::{Context, Result};
use crate::format::bytes::Fields;
use crate::format::hex;
use crate::format::reader::Reader;

const SECTION_HEADER_SIZE: usize = 40;
/// Far above what any kernel takes.
const MAX_COMMAND_LINE: u32 = 64 << 10;
const MAX_PROFILES: usize = 256;

pub fn check(manifest: &Manifest) -> Result<()> {
    let (kernel, name) = (&manifest.kernel, manifest.kernel.path.display());
    let image = Reader::of_file(super::open(kernel)?).context(format_args!("cannot read {name}"))?;
    kernel.check_size("unpacked_size", kernel.unpacked_size, image.size())?;
    let root_hash = hex::encode(&manifest.root_hash);
    let check_line = |line: &String| {
        expect(line, "ghaf.storehash", &root_hash, str::eq_ignore_ascii_case)?;
        expect(line, "ghaf.revision", &manifest.version, str::eq)
    };
    command_lines(&image)
        .and_then(|lines| lines.iter().try_for_each(check_line))
        .map_err(|error| error.about(&name))
}

/// Tools differ on whether the first or the last of a repeated key counts, so all must agree.
fn expect(line: &str, key: &str, wanted: &str, same: fn(&str, &str) -> bool) -> Result<()> {
    let values: Vec<_> =
        line.split_whitespace().filter_map(|word| word.strip_prefix(key)?.strip_prefix('=')).collect();
    let error = match values.iter().find(|value| !same(value, wanted)) {
        Some(other) => error!(Invalid, "its command line has {key}={other}"),
        None if values.is_empty() => error!(Invalid, "its command line has no {key}="),
        None => return Ok(()),
    };
    Err(error.seen(format!("the manifest says {wanted}")))
}

/// The `.cmdline` sections of a PE file: one, or one for each profile.
pub fn command_lines(image: &Reader) -> Result<Vec<String>> {
    let not_uki = |why: &str| error!(Invalid, "it is not a unified kernel image: {why}");
    let dos = image.array::<64>(0).ok().filter(|dos| dos.starts_with(b"MZ"));
    let start = dos.map(|dos| u64::from(dos.le32(60)));
    let header = start.and_then(|start| image.array::<24>(start).ok()).filter(|pe| pe.starts_with(b"PE\0\0"));
    let (start, header) = start.zip(header).ok_or_else(|| not_uki("it has no PE header"))?;
    let (count, optional_size) = (usize::from(header.le16(6)), u64::from(header.le16(20)));
    let table = image.bytes(start + header.len() as u64 + optional_size, count * SECTION_HEADER_SIZE)?;

    let mut lines = Vec::new();
    for section in table.chunks(SECTION_HEADER_SIZE).filter(|section| section.starts_with(b".cmdline")) {
        // The size in memory is exact; the size in the file is rounded up.
        let length = section.le32(8).min(section.le32(16));
        if length > MAX_COMMAND_LINE || lines.len() == MAX_PROFILES {
            return Err(not_uki("its .cmdline sections are too long or too many"));
        }
        lines.push(image.bytes(section.le32(20).into(), length as usize)?.text(0, length as usize));
    }
    if lines.is_empty() {
        return Err(not_uki("it has no .cmdline section"));
    }
    Ok(lines)
}
