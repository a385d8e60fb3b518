//! Checking a file system. Only damage is an error: what the kernel can mount is good data.

use crate::boot::process::{programs, supervisor};
use crate::error::Result;
use crate::plan::Tool;
use crate::settings::Repair;
use crate::sys::process::{End, Streams};

pub fn check(program: &Tool, device: &str, force: bool, repair: Repair, has_errors: bool) -> Result<()> {
    let mode = match repair {
        Repair::Preen => "-a",
        Repair::Yes => "-y",
        Repair::No => "-n",
    };
    log::info!("checking {device}");
    let arguments: Vec<&str> = [mode].into_iter().chain(force.then_some("-f")).chain([device]).collect();
    let fault =
        match programs::run(program, &arguments, &[], Some(supervisor::timeout()), Streams::Unattended) {
            Ok(End::Exited(0)) => return Ok(()),
            // 2 asks for a reboot, which only a file system that was mounted during the repair needs.
            Ok(End::Exited(1..=3)) => {
                log::warn!("{device} had errors, which {program} has corrected");
                return Ok(());
            }
            Ok(end @ End::Exited(4..=7)) => {
                return Err(error!(Invalid, "{program} {end}: errors are left")
                    .advice("boot with fsck.repair=yes, or repair it on another machine"));
            }
            // It could not do its work. e2fsck exits with 12 on a feature that is newer than itself.
            Ok(end @ End::Exited(_)) => programs::failure(program, end),
            // A repair may have been broken off.
            Ok(end) if has_errors => return Err(programs::failure(program, end)),
            Ok(end) => programs::failure(program, end),
            Err(error) => error,
        };
    fault.about(format_args!("{device} goes unchecked")).log(log::Level::Warn, "");
    Ok(())
}
