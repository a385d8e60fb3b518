//! A Ghaf update: a manifest, and the root, hash tree and UKI that it names.

pub mod digest;
pub mod manifest;
pub mod store;
pub mod uki;
pub mod version;

use std::fs;

pub use manifest::{Artifact, Manifest};
pub use version::Version;

use crate::error::{Context, Error, Result};

/// Of all that `slotctl image --json` prints. A change that could break a script raises it.
pub const JSON_VERSION: u32 = 1;

pub const FETCH_AGAIN: &str = "do not install this update: fetch or build it again";

/// The quick checks come first, and a damaged download is named as one before it is unpacked.
pub fn check(manifest: &Manifest) -> Result<()> {
    let all = || {
        check_quickly(manifest)?;
        [&manifest.verity, &manifest.root].into_iter().try_for_each(check_digest)?;
        store::check(manifest)
    };
    all().map_err(|error| error.or_advice(FETCH_AGAIN))
}

/// All that can be checked without reading the root.
pub fn check_quickly(manifest: &Manifest) -> Result<()> {
    let all = || {
        [&manifest.kernel, &manifest.verity, &manifest.root].into_iter().try_for_each(check_size)?;
        check_digest(&manifest.kernel)?;
        uki::check(manifest)
    };
    all().map_err(|error| error.or_advice(FETCH_AGAIN))
}

/// What Ghaf's own updater would stumble over.
pub fn doubts(manifest: &Manifest) -> Result<Vec<Error>> {
    let mark = manifest.has_byte_order_mark.then(|| {
        error!(Invalid, "Ghaf's ota-update cannot read a manifest with a byte-order mark")
            .advice("save it without")
    });
    Ok(mark.into_iter().chain(uki::doubt(manifest)?).collect())
}

fn check_size(artifact: &Artifact) -> Result<()> {
    let name = artifact.path.display();
    let found = fs::metadata(&artifact.path).context(format_args!("cannot find {name}"))?;
    if !found.is_file() {
        return Err(error!(Invalid, "{name} is not a regular file"));
    }
    artifact.check_size("packed_size", artifact.packed_size, found.len())
}

pub fn check_digest(artifact: &Artifact) -> Result<()> {
    artifact.check_digest(&digest::of_file(&artifact.path)?.0)
}
