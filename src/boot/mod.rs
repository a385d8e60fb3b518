//! PID 1.

mod devices;
mod executor;
pub mod process;
mod root;
mod volumes;

use std::convert::Infallible;

use crate::error::{Context, Result};
use crate::files::Directory;
use crate::sequence::Sequence;
use crate::settings::Settings;
use crate::sys::clock;
use crate::sys::entry::CList;
use devices::firmware;
use executor::Executor;
use process::inherited::Inherited;
use process::{api_mounts, failure, handover, logging, usage};

/// Boots the machine and never returns. In any process but PID 1 it only prints, and gives an exit code.
pub fn main(argv: CList, envp: CList) -> u8 {
    let inherited = Inherited { arguments: argv.strings(), environment: envp.strings() };
    if !rustix::process::getpid().is_init() {
        return usage::print(&inherited.arguments);
    }
    failure::catch_crashes();
    let Err(error) = boot(&inherited);
    failure::fail(&error, Some(&inherited))
}

fn boot(inherited: &Inherited) -> Result<Infallible> {
    let started = clock::uptime();
    api_mounts::mount_all()?;

    let initramfs = Directory("/".into());
    let cmdline = std::fs::read("/proc/cmdline").context("cannot read /proc/cmdline")?;
    let (settings, outcome) = Settings::read(&cmdline, &initramfs);
    logging::configure(&settings);
    failure::configure(&settings);
    outcome?;

    let mut executor = Executor::new(&settings)?;
    let firmware = firmware::read(&executor.loader);
    let mut sequence = Sequence::new(&mut executor, &settings, &firmware, &initramfs);
    let (programs, mut report) = (sequence.run(), sequence.report);
    drop(sequence.disks);
    let programs = executor.finish(programs)?;

    report.warnings = logging::take_warnings();
    handover::start(&programs, &report, started, &settings, inherited)
}
