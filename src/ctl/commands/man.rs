//! `slotctl man`

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::CommandFactory;

use crate::ctl::Cli;
use crate::error::{Context, Result};

const EXAMPLES: &str = "\
Examples:
  slotctl man ~/.local/share/man/man1";

/// Write the man pages, one for each command
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where to write them; made if missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn run(Args { directory }: Args) -> Result<ExitCode> {
    fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
        .context(format_args!("cannot write man pages to {}", directory.display()))?;
    Ok(ExitCode::SUCCESS)
}
