//! `slotctl status`

use std::path::PathBuf;
use std::process::ExitCode;

use crate::ctl::host::output;
use crate::ctl::read::status::{FILE, Status};
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  slotctl status && rauc status mark-good
  slotctl status --json | jq -r .slot

Exits with 1 when the boot is degraded or its record cannot be read.";

/// Show how this device booted
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the record as JSON
    #[arg(long)]
    json: bool,
    /// The record that the init left
    #[arg(long, value_name = "PATH", default_value = FILE)]
    file: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status = Status::read(&args.file)?;
    match args.json {
        true => output::print_json(&status.0)?,
        false => output::print(&status)?,
    }
    Ok(if status.list("degraded").is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
