//! Work on a whole file system: checking and making it.

use crate::boot::process::programs;
use crate::error::{Context, Result};
use crate::settings::Repair;
use crate::sys::process::{End, Streams};

/// Seconds. A large, slow and badly damaged disk takes minutes; a checker that takes this is stuck.
pub const TIME_LIMIT: u32 = 30 * 60;

pub fn check(program: &str, device: &str, force: bool, repair: Repair) -> Result<()> {
    let mode = match repair {
        Repair::Preen => "-a",
        Repair::Yes => "-y",
        Repair::No => "-n",
    };
    log::info!("checking {device}");
    let arguments: Vec<&str> =
        [program, mode].into_iter().chain(force.then_some("-f")).chain([device]).collect();
    match run(&arguments)? {
        End::Exited(0) => Ok(()),
        // 2 asks for a reboot, which only a file system that was mounted during the repair needs.
        End::Exited(1..=3) => {
            log::warn!("{device} had errors, which {program} has corrected");
            Ok(())
        }
        end @ End::Exited(4..=7) => Err(error!(Invalid, "{program} {end}: errors are left")
            .advice("boot with fsck.repair=yes, or repair it on another machine")),
        end => Err(error!(System, "{program} {end}").advice("its own message, before this one, may say why")),
    }
}

pub fn format(program: &str, device: &str, label: &str) -> Result<()> {
    log::info!("formatting {device}");
    // A discard would erase the mark that lets us finish after a power cut.
    match run(&[program, "-q", "-F", "-t", "ext4", "-b", "4096", "-E", "nodiscard", "-L", label, device])? {
        End::Exited(0) => Ok(()),
        end => Err(error!(System, "{program} {end}").advice("its own message, before this one, may say why")),
    }
}

fn run(arguments: &[&str]) -> Result<End> {
    let ended = programs::run(arguments, &[], Some(TIME_LIMIT), Streams::Unattended)
        .context(format_args!("cannot run {}", arguments.first().unwrap_or(&"")));
    ended.map_err(|error| error.advice("pack it with --add-program, which brings its libraries"))
}
