//! `slotctl`: one file per command.

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "slotctl", version)]
struct Cli {}

/// Runs `slotctl` with the arguments of this process.
pub fn main() -> ExitCode {
    Cli::parse();
    ExitCode::SUCCESS
}
