//! PID 1.

mod about;
mod checker;
mod controllers;
mod devices;
mod early;
mod emmc;
mod executor;
mod failure;
mod firmware;
mod growth;
mod handover;
mod hardware;
#[cfg(feature = "luks")]
mod key;
mod loader;
mod logging;
mod machine_id;
mod mapper;
pub mod shell;
mod stage;
mod tree;
#[cfg(feature = "luks")]
mod unlock;
mod watchdog;

use std::convert::Infallible;
use std::ffi::CStr;

use crate::error::{Context, Result};
use crate::files::Directory;
use crate::sequence::Sequence;
use crate::settings::Settings;
use crate::sys::clock;
use crate::sys::entry::CList;
use executor::Executor;

/// What the kernel gave us for the real init: the words of its command line that it did not know.
struct Inherited {
    arguments: Vec<&'static CStr>,
    environment: Vec<&'static CStr>,
}

/// Boots the machine and never returns. In any process but PID 1 it only prints, and gives an exit code.
pub fn main(argv: CList, envp: CList) -> u8 {
    let inherited = Inherited { arguments: argv.strings(), environment: envp.strings() };
    if !rustix::process::getpid().is_init() {
        return about::print(&inherited.arguments);
    }
    failure::catch_crashes();
    let Err(error) = boot(&inherited);
    failure::fail(&error, Some(&inherited))
}

fn boot(inherited: &Inherited) -> Result<Infallible> {
    let started = clock::uptime();
    early::mount_api()?;

    let initramfs = Directory("/".into());
    let cmdline = std::fs::read("/proc/cmdline").context("cannot read /proc/cmdline")?;
    let (settings, outcome) = Settings::read(&cmdline, &initramfs);
    logging::configure(&settings);
    failure::configure(&settings);
    outcome?;

    let mut executor = Executor::new(&settings)?;
    let firmware = firmware::read(&executor.loader);
    let mut sequence = Sequence::new(&mut executor, &settings, &firmware, &initramfs);
    let (programs, report) = (sequence.run(), sequence.report);
    drop(sequence.drives);
    let programs = executor.finish(programs)?;

    handover::start(&programs, &report, started, &settings, inherited)
}
