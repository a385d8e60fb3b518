//! `slotctl verify`

pub mod manifest;
mod store;
pub mod uki;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use sha2::{Digest, Sha256};

use self::manifest::{Artifact, Manifest};
use crate::ctl::host::output;
use crate::ctl::read::input;
use crate::error::Plain;
use crate::error::{Context, Result};
use crate::format::hex;

const FETCH_AGAIN: &str = "do not install this update: fetch or build it again";

const EXAMPLES: &str = "\
Examples:
  slotctl verify update/ghaf_26.08.1_0123456789abcdef.manifest";

/// Check a Ghaf update's files against its manifest and against each other
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The update's manifest, with its files beside it
    manifest: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let directory = args.manifest.parent().unwrap_or(Path::new(""));
    let manifest = input::parse(&args.manifest, |bytes| Manifest::parse(bytes, directory))?;
    check(&manifest).map_err(|error| error.or_advice(FETCH_AGAIN))?;
    let (version, root_hash) = (Plain(&manifest.version), hex::encode(&manifest.root_hash));
    output::print(format_args!("ok: version {version}, root hash {root_hash}\n"))?;
    Ok(ExitCode::SUCCESS)
}

/// The quick checks come first, and a damaged download is named as one before it is unpacked.
fn check(manifest: &Manifest) -> Result<()> {
    for artifact in [&manifest.kernel, &manifest.verity, &manifest.root] {
        check_as_shipped(artifact)?;
    }
    uki::check(manifest)?;
    store::check(manifest)
}

fn check_as_shipped(artifact: &Artifact) -> Result<()> {
    let name = artifact.path.display();
    let found = fs::metadata(&artifact.path).context(format_args!("cannot find {name}"))?;
    if !found.is_file() {
        return Err(error!(Invalid, "{name} is not a regular file"));
    }
    artifact.check_size("packed_size", artifact.packed_size, found.len())?;

    let progress = output::progress("checksum", found.len());
    let mut file = BufReader::with_capacity(256 << 10, progress.wrap_read(open(artifact)?));
    let mut digest = Sha256::new();
    while let chunk @ [_, ..] = file.fill_buf().context(format_args!("cannot read {name}"))? {
        digest.update(chunk);
        let length = chunk.len();
        file.consume(length);
    }
    let digest = digest.finalize().to_vec();
    if digest != artifact.sha256 {
        return Err(error!(Invalid, "{name} does not have the manifest's sha256")
            .seen(format!("manifest: {}", hex::encode(&artifact.sha256)))
            .seen(format!("file:     {}", hex::encode(&digest))));
    }
    Ok(())
}

fn open(artifact: &Artifact) -> Result<File> {
    File::open(&artifact.path).context(format_args!("cannot open {}", artifact.path.display()))
}
