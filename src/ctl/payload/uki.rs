//! Does the kernel image ask for the store that comes with it?

use super::manifest::Manifest;
use crate::ctl::read::uki::{self, command_lines};
use crate::error::{Context, Error, Result};
use crate::format::hex;
use crate::format::reader::Reader;

/// Ghaf's updater sees no entry with another.
pub const SORT_KEY: &str = "nixos";

pub fn open(manifest: &Manifest) -> Result<Reader> {
    Reader::of_file(manifest.kernel.open()?)
        .context(format_args!("cannot read {}", manifest.kernel.path.display()))
}

pub fn check(manifest: &Manifest) -> Result<()> {
    let (kernel, image) = (&manifest.kernel, open(manifest)?);
    kernel.check_size("unpacked_size", kernel.unpacked_size, image.size())?;
    check_words(manifest)?;
    match (&manifest.system, system_of(&image)) {
        (Some(stated), Some(found)) if *stated != found => {
            Err(error!(Invalid, "{} is for {found}, but `system` is {stated}", kernel.path.display()))
        }
        _ => Ok(()),
    }
}

pub fn check_words(manifest: &Manifest) -> Result<()> {
    check_cmdline(&open(manifest)?, &manifest.version, &hex::encode(&manifest.root_hash))
        .map_err(|error| error.about(manifest.kernel.path.display()))
}

pub fn check_cmdline(image: &Reader, version: &str, root_hash: &str) -> Result<()> {
    command_lines(image)?.iter().try_for_each(|line| {
        check_word(line, "ghaf.storehash", root_hash)?;
        check_word(line, "ghaf.revision", version)
    })
}

/// As Nix names it.
pub fn system_of(image: &Reader) -> Option<String> {
    uki::machine(image).map(|machine| format!("{machine}-linux"))
}

pub fn doubt(manifest: &Manifest) -> Result<Option<Error>> {
    let name = manifest.kernel.path.display();
    let fault = match uki::listing(&open(manifest)?) {
        None => return Ok(Some(unlisted(manifest))),
        Some(listing) if listing.sort_key.as_deref() != Some(SORT_KEY) => {
            format!("its sort key is `{}`, not `{SORT_KEY}`", listing.sort_key.unwrap_or_default())
        }
        Some(listing) if listing.version.is_none() => "its os-release has no version".into(),
        Some(_) => return Ok(None),
    };
    let advice =
        format!("to use that updater too, put IMAGE_ID={SORT_KEY} and IMAGE_VERSION in the UKI's os-release");
    Ok(Some(error!(Invalid, "Ghaf's ota-update would not list {name}: {fault}").advice(advice)))
}

pub fn unlisted(manifest: &Manifest) -> Error {
    error!(
        Invalid,
        "systemd-boot would not list {}, so it cannot be installed",
        manifest.kernel.path.display()
    )
    .advice("build it with a kernel, and an os-release that has a name")
}

/// Tools differ on whether the first or the last of a repeated key counts, so all must agree.
fn check_word(line: &str, key: &str, wanted: &str) -> Result<()> {
    let values: Vec<_> =
        line.split_whitespace().filter_map(|word| word.strip_prefix(key)?.strip_prefix('=')).collect();
    let error = match values.iter().find(|value| **value != wanted) {
        // Ghaf's initramfs names the volumes by the word as it is written.
        Some(other) if other.eq_ignore_ascii_case(wanted) => {
            error!(Invalid, "its command line has {key}={other}, in another case")
        }
        Some(other) => error!(Invalid, "its command line has {key}={other}"),
        None if values.is_empty() => error!(Invalid, "its command line has no {key}="),
        None => return Ok(()),
    };
    Err(error.seen(format!("the manifest says {wanted}")))
}
