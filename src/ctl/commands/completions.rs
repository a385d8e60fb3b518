//! `slotctl completions`

use std::process::ExitCode;

use clap::CommandFactory;

use crate::ctl::Cli;
use crate::ctl::host::output;
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  slotctl completions bash > ~/.local/share/bash-completion/completions/slotctl
  slotctl completions fish > ~/.config/fish/completions/slotctl.fish";

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The shell to complete for
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "slotctl", &mut script);
    output::print(String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}
