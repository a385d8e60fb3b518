//! Checking and repairing a file system.

use std::fs::File;
use std::io::Read;

use crate::boot::process::programs::{self, Timeout};
use crate::error::{Context, Error, Reason, Result, Unrepaired};
use crate::format::superblock::Kind;
use crate::plan::Fsck;
use crate::settings::Repair;
use crate::sys::process::{End, Streams};

/// What a shell or the dynamic linker exits with, where the program itself has not run.
const NOT_RUN: [End; 2] = [End::Exited(126), End::Exited(127)];

pub fn check(wanted: &Fsck) -> Result<()> {
    let &Fsck { ref program, ref device, force, repair, has_errors, is_strict, .. } = wanted;
    // The kernel tells each descriptor of the writes that have failed since it was opened.
    let witness = File::options().write(true).open(device);
    log::info!("checking {device}");
    let mut end = match run(wanted, repair, force) {
        Err(error) if has_errors => return Err(error.because(Reason::NotChecked)),
        Err(error) => return go_unchecked(device, error),
        Ok(end) => end,
    };
    let needs_more = matches!(end, End::Exited(4..=7)) || has_errors && matches!(end, End::Exited(8..));
    let escalates = repair == Repair::AsNeeded && needs_more;
    if escalates {
        log::warn!(
            "the automatic repair of {device} was not enough: making a full one, which may move files to lost+found"
        );
        end = run(wanted, Repair::Yes, true)?;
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
        _ if !has_errors && !escalates => return go_unchecked(device, programs::failure(program, end)),
        End::TimedOut => return Err(programs::failure(program, end).because(Reason::Stalled)),
        End::Exited(_) if !is_strict => {
            return Err(programs::failure(program, end).because(Reason::NotChecked));
        }
        // The status is a sum, so what it mended before it gave up adds to the 8.
        End::Exited(8..=15) if escalates || repair == Repair::Yes => {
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

/// The exit status is in fsck's terms.
fn run(
    Fsck { program, device, kind, backup, has_errors, .. }: &Fsck,
    repair: Repair,
    force: bool,
) -> Result<End> {
    // Once the kernel has refused it. fsck.xfs, a script around this program, cannot tell why that has failed.
    let is_xfs_repair = *kind == Kind::Xfs && *has_errors;
    let mut arguments = Vec::from_iter(
        match repair {
            // The second drops a log that the kernel has failed to replay.
            Repair::Yes if is_xfs_repair => ["-e", "-L"].as_slice(),
            _ if is_xfs_repair => &["-e"],
            Repair::AsNeeded | Repair::Preen => &["-a"],
            Repair::Yes => &["-y"],
            Repair::No => &["-n"],
        }
        .iter()
        .map(|&flag| String::from(flag)),
    );
    arguments.extend((force && !is_xfs_repair).then(|| "-f".into()));
    arguments.extend(backup.iter().flat_map(|(block, size)| [format!("-b{block}"), format!("-B{size}")]));
    let arguments = Vec::from_iter(arguments.iter().chain([device]).map(String::as_str));
    Ok(match programs::run(program, &arguments, &[], Timeout::OfStep, Streams::Unattended)? {
        end if NOT_RUN.contains(&end) => return Err(programs::failure(program, end)),
        End::Exited(4) if is_xfs_repair => End::Exited(1),
        End::Exited(2) if is_xfs_repair => End::Exited(4),
        End::Exited(1) if is_xfs_repair => End::Exited(8),
        end => end,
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
