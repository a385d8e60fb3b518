//! Does the kernel image ask for the store that comes with it?

use super::manifest::Manifest;
use crate::ctl::read::uki::command_lines;
use crate::error::{Context, Result};
use crate::format::hex;
use crate::format::reader::Reader;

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
