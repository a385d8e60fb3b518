//! Holds all work to a time limit, even a system call that never returns. Within the limit the
//! watchdog is fed. Well past it the boot is ended, for a machine that has no watchdog.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::budget::{Budget, Wait};
use super::{failed_boots, logging, threads, watchdog};
use crate::plan::StepKind;
use crate::plan::policy::waits::{ANY_STEP, GRACE, SHUTDOWN};
use crate::sys::clock::{self, Deadline};
use crate::sys::power::{self, RebootMode};
use crate::sys::{console, disk_stats};

/// Often enough for a watchdog of one second.
const TICK: Duration = Duration::from_millis(250);

struct Work {
    /// Reads on from "cannot".
    name: String,
    budget: Budget,
    /// Those that the boot uses. While one of them is busy, the step is slow and not stuck.
    devices: Vec<String>,
    is_ending: bool,
}

static WORK: Mutex<Work> = Mutex::new(Work {
    name: String::new(),
    budget: Budget::new(0, 0),
    devices: Vec::new(),
    is_ending: false,
});

fn work() -> MutexGuard<'static, Work> {
    WORK.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `mode` is how a boot that is stuck ends.
pub fn start(watchdog: Option<u32>, mode: RebootMode) {
    begin(StepKind::FindRoot, "look at the disks");
    if let Some(seconds) = watchdog {
        watchdog::want(seconds);
    }
    if let Err(cause) = threads::spawn(move || supervise(mode)) {
        log::warn!("cannot feed the watchdog or limit the boot's time: {cause}");
    }
}

fn supervise(mode: RebootMode) {
    let mut completed = Vec::new();
    loop {
        std::thread::sleep(TICK);
        let devices = work().devices.clone();
        let counts = Vec::from_iter(devices.iter().map(|device| disk_stats::completed(device)));
        let mut work = work();
        if counts != completed {
            work.budget.disk_progress(now());
            completed = counts;
        }
        let (overdue, is_ending) = (work.budget.overdue(now()), work.is_ending);
        drop(work);
        match overdue {
            None => watchdog::feed(),
            Some(late) if late >= GRACE || is_ending => give_up(mode),
            Some(_) => {}
        }
    }
}

pub fn begin(kind: StepKind, name: &str) {
    let mut work = work();
    work.name = name.into();
    work.budget = Budget::new(kind.policy().timeout, now());
}

/// The name of the step in hand.
pub fn step() -> String {
    WORK.try_lock().map(|work| work.name.clone()).unwrap_or_default()
}

/// From now on, whatever this device completes counts as progress.
pub fn watch(device: &str) {
    let devices = &mut work().devices;
    if !devices.iter().any(|known| known == device) {
        devices.push(device.into());
    }
}

/// Says that the step in hand is getting on, which starts its timeout again.
pub fn progress() {
    work().budget.progress(now());
}

/// For a wait that ends by itself at the deadline. `None` is for one that a user asked to have no limit.
pub fn allow_wait(seconds: Option<u32>) -> Deadline {
    let end = seconds.map_or(u32::MAX, |seconds| now().saturating_add(seconds));
    work().budget.wait(Wait::Until(end), now());
    seconds.map_or(Deadline::NEVER, Deadline::after)
}

/// For a program that is killed at [`step_deadline`].
pub fn allow_program() {
    work().budget.wait(Wait::Program, now());
}

/// It moves on while the disks are busy.
pub fn step_deadline() -> Deadline {
    Deadline::after(work().budget.deadline().saturating_sub(now()))
}

/// For a boot that has failed. A stuck driver holds up even a reboot.
pub fn allow_ending() {
    let mut work = work();
    (work.budget, work.is_ending) = (Budget::new(SHUTDOWN, now()), true);
}

/// As abrupt as a power cut, which every write of ours survives.
fn give_up(mode: RebootMode) -> ! {
    let work = work();
    let (step, is_endless, is_ending) = (work.name.clone(), work.budget.is_endless(), work.is_ending);
    drop(work);
    if is_ending {
        log::error!("a device holds up the shutdown; going on without it");
    } else {
        let error = match is_endless {
            true => error!(System, "cannot {step}: it has not ended in {} hours", ANY_STEP / 3600)
                .advice("the disk is far too slow for this work: check the hardware"),
            false => error!(System, "cannot {step}: the kernel has not answered for {} minutes", GRACE / 60)
                .advice("the disk or its driver is stuck: check the hardware, and the kernel's messages"),
        };
        logging::boot_failed(&error);
        failed_boots::note_failure(&error);
    }
    failed_boots::record_in_pstore();
    console::drain();
    if mode == RebootMode::RB_AUTOBOOT {
        power::force_reboot();
    }
    power::end_unsynced(mode)
}

fn now() -> u32 {
    clock::uptime().as_secs() as u32
}
