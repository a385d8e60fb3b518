//! `slotctl verify`

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::json;

use crate::ctl::host::output;
use crate::ctl::payload::{self, Manifest};
use crate::error::{Plain, Result};
use crate::format::hex;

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
    check(&args.manifest, false).map(|()| ExitCode::SUCCESS)
}

pub(super) fn check(path: &Path, as_json: bool) -> Result<()> {
    let manifest = Manifest::read(path)?;
    payload::check(&manifest)?;
    payload::doubts(&manifest)?.iter().for_each(output::warn);
    let (version, root_hash) = (&manifest.version, hex::encode(&manifest.root_hash));
    if as_json {
        let update = json!({ "version": version, "root_hash": root_hash });
        return output::print_json(&json!({ "version": payload::JSON_VERSION, "update": update }));
    }
    output::print(format_args!("ok: version {}, root hash {root_hash}\n", Plain(version)))
}
