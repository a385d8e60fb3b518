//! Checking and repairing a file system.

use std::fs::File;
use std::io::Read;

use crate::boot::process::programs::{self, Timeout};
use crate::error::{Context, Error, Reason, Result, Unrepaired};
use crate::plan::Fsck;
use crate::settings::Repair;
use crate::sys::process::{End, Streams};

pub fn check(&Fsck { ref program, ref device, force, repair, is_suspect, is_strict }: &Fsck) -> Result<()> {
    // The kernel tells each descriptor of the writes that have failed since it was opened.
    let witness = File::options().write(true).open(device);
    let run = |mode: &str, force: bool| {
        let arguments =
            Vec::from_iter([mode].into_iter().chain(force.then_some("-f")).chain([device.as_str()]));
        programs::run(program, &arguments, &[], Timeout::OfStep, Streams::Unattended)
    };
    log::info!("checking {device}");
    let mode = match repair {
        Repair::AsNeeded | Repair::Preen => "-a",
        Repair::Yes => "-y",
        Repair::No => "-n",
    };
    let mut end = match run(mode, force) {
        Err(error) if is_suspect => return Err(error.because(Reason::NotChecked)),
        Err(error) => return go_unchecked(device, error),
        Ok(end) => end,
    };
    let needs_more = matches!(end, End::Exited(4..=7)) || is_suspect && matches!(end, End::Exited(8..));
    let escalates = repair == Repair::AsNeeded && needs_more;
    if escalates {
        log::warn!(
            "the automatic repair of {device} was not enough: making a full one, which may move files to lost+found"
        );
        end = run("-y", true)?;
    }

    let left = || error!(Invalid, "{program} {end}: errors are left");
    let (error, how) = match end {
        End::Exited(0) => return Ok(()),
        // 2 asks for a reboot, which only a file system that was mounted during the repair needs.
        End::Exited(1..=3) => {
            log::warn!("{device} had errors, which {program} has corrected");
            return Ok(());
        }
        End::Exited(4..=7) if !escalates && repair != Repair::Yes => {
            (left().advice("boot with fsck.repair=yes, or repair it on another machine"), None)
        }
        End::Exited(4..=7) => (left().advice("repair it on another machine"), Some(Unrepaired::ErrorsLeft)),
        _ if !is_suspect && !escalates => return go_unchecked(device, programs::failure(program, end)),
        End::Exited(_) if !is_strict => {
            return Err(programs::failure(program, end).because(Reason::NotChecked));
        }
        End::Exited(8) if escalates || repair == Repair::Yes => {
            (programs::failure(program, end), Some(Unrepaired::GaveUp))
        }
        // A signal may have broken a repair off.
        _ => (programs::failure(program, end), None),
    };
    Err(match (witness.and_then(|device| device.sync_all()), how) {
        (Err(cause), _) => {
            error.seen(format!("{device} does not take every write: {cause}")).because(Reason::BadData)
        }
        (Ok(()), how) => error.because(how.map_or(Reason::BadData, Reason::Unrepaired)),
    })
}

/// Nothing has shown a fault, and what the kernel can mount is good data.
fn go_unchecked(device: &str, why: Error) -> Result<()> {
    why.about(format_args!("{device} goes unchecked")).log(log::Level::Warn, "");
    Ok(())
}

pub fn read_all(device: &str) -> Result<()> {
    let mut buffer = vec![0; 1 << 20];
    let mut read = || {
        let mut opened = File::open(device)?;
        while opened.read(&mut buffer)? > 0 {}
        Ok::<(), std::io::Error>(())
    };
    read()
        .context(format_args!("cannot read all of {device}"))
        .map_err(|error| error.advice("replace the disk"))
}
