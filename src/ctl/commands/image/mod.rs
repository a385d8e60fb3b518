//! `slotctl image`: look at the device, make a plan, and perform it.

mod device;
mod install;
mod lock;
mod next_boot;
mod perform;
mod plan;
mod remove;
mod role;
mod slots;
mod status;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use self::device::Device;
use self::install::Update;
use self::plan::Plan;
use super::verify;
use crate::ctl::payload::{self, Manifest};
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  slotctl image status
  slotctl image --dry-run install --manifest update/ghaf_2.0_0123456789abcdef.manifest
  slotctl image remove --version 1.0";

/// Install, list and remove the versions of a device with the ghaf layout
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print the plan, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,
    /// Print the verdict, the status or the plan as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Where the EFI system partition is mounted [default: /efi, /boot or /boot/efi]
    #[arg(long, global = true, value_name = "DIR", env = "SYSTEMD_ESP_PATH")]
    esp_path: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check an update's files against its manifest and against each other
    Validate {
        /// The update's manifest, with its files beside it
        #[arg(long, value_name = "FILE")]
        manifest: PathBuf,
    },
    /// Write an update to a slot that is not running, as the next boot, with three tries
    Install {
        /// The update's manifest, with its files beside it
        #[arg(long, value_name = "FILE")]
        manifest: PathBuf,
        /// Check all of the update before writing anything
        #[arg(long, conflicts_with = "no_validate")]
        validate: bool,
        /// Check it first only if it is to replace a version that boots [default]
        #[arg(long)]
        no_validate: bool,
        /// Allow the loss of the only good version besides the running one
        #[arg(long)]
        replace_fallback: bool,
    },
    /// Show each slot, which is running and which is next
    Status,
    /// Delete a version's UKI, and make its slot an empty one
    Remove {
        /// The version, as status shows it
        #[arg(long)]
        version: String,
        /// The start of its root hash, where two slots have that version
        #[arg(long)]
        hash: Option<String>,
    },
}

pub fn run(args: Args) -> Result<ExitCode> {
    let esp = args.esp_path.as_deref();
    match &args.command {
        Command::Validate { manifest } => verify::check(manifest, args.json)?,
        Command::Status => status::print(&Device::read(esp)?, args.json)?,
        Command::Remove { version, hash } => {
            change(&args, None, |device| remove::plan(device, version, hash.as_deref()))?
        }
        Command::Install { manifest, validate, replace_fallback, .. } => install(
            &args,
            manifest,
            install::Options { validate: *validate, replace_fallback: *replace_fallback },
        )?,
    }
    Ok(ExitCode::SUCCESS)
}

fn install(args: &Args, path: &Path, options: install::Options) -> Result<()> {
    let manifest = Manifest::read(path)?;
    payload::check_quickly(&manifest)?;
    change(args, Some(&manifest), |device| install::plan(device, &Update::of(&manifest, device)?, options))
}

/// The lock comes first, so that the plan is for the device as it then is.
fn change(
    args: &Args,
    manifest: Option<&Manifest>,
    plan: impl FnOnce(&Device) -> Result<Plan>,
) -> Result<()> {
    let _lock = (!args.dry_run).then(lock::take).transpose()?;
    let plan = plan(&Device::read(args.esp_path.as_deref())?)?;
    if !args.dry_run {
        perform::all(&plan, manifest)?;
    }
    plan.print(args.dry_run, args.json)
}
