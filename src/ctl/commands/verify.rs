//! `slotctl verify`

use std::path::PathBuf;
use std::process::ExitCode;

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
    pub(super) manifest: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let manifest = Manifest::read(&args.manifest)?;
    payload::check(&manifest)?;
    payload::doubts(&manifest)?.iter().for_each(output::warn);
    let (version, root_hash) = (Plain(&manifest.version), hex::encode(&manifest.root_hash));
    output::print(format_args!("ok: version {version}, root hash {root_hash}\n"))?;
    Ok(ExitCode::SUCCESS)
}
