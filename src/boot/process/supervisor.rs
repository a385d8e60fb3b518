//! Holds all work to a time limit, even a system call that never returns. Within the limit the
//! watchdog is fed. Well past it the boot is ended, for a machine that has no watchdog.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use super::{logging, threads, watchdog};
use crate::plan::StepKind;
use crate::plan::policy::waits::{GRACE, SHUTDOWN};
use crate::sys::clock::{self, Deadline};
use crate::sys::console;
use crate::sys::power::{self, RebootMode};

/// Often enough for a watchdog of one second.
const TICK: Duration = Duration::from_millis(250);

/// Seconds for the work that follows a wait.
const AFTER_A_WAIT: u32 = 60;

/// In seconds of uptime.
static ALLOWED_UNTIL: AtomicU32 = AtomicU32::new(0);
/// That of the step in hand.
static TIMEOUT: AtomicU32 = AtomicU32::new(0);
static IS_ENDING: AtomicBool = AtomicBool::new(false);
static STEP_NAME: Mutex<String> = Mutex::new(String::new());

/// `mode` is how a boot that is stuck ends.
pub fn start(watchdog: Option<u32>, mode: RebootMode) {
    begin(StepKind::FindRoot, "look at the disks");
    if let Some(seconds) = watchdog {
        watchdog::want(seconds);
    }
    let watch = move || {
        loop {
            std::thread::sleep(TICK);
            match now().checked_sub(ALLOWED_UNTIL.load(Relaxed)) {
                None => watchdog::feed(),
                Some(late) if late >= GRACE || IS_ENDING.load(Relaxed) => give_up(mode),
                Some(_) => {}
            }
        }
    };
    if let Err(cause) = threads::spawn(watch) {
        log::warn!("cannot feed the watchdog or limit the boot's time: {cause}");
    }
}

/// The name of the `step` reads on from "cannot".
pub fn begin(kind: StepKind, step: &str) {
    TIMEOUT.store(kind.policy().timeout, Relaxed);
    progress();
    if let Ok(mut name) = STEP_NAME.lock() {
        *name = step.into();
    }
}

/// The work in hand.
pub fn step() -> String {
    STEP_NAME.try_lock().map(|name| name.clone()).unwrap_or_default()
}

/// The seconds that the step in hand may go without progress.
pub fn timeout() -> u32 {
    TIMEOUT.load(Relaxed)
}

/// Says that the step in hand is getting on, which starts its timeout again.
pub fn progress() {
    allow(timeout());
}

fn allow(seconds: u32) {
    ALLOWED_UNTIL.store(now().saturating_add(seconds), Relaxed);
}

/// For a wait that ends by itself at the deadline. `None` is for one that a user asked to
/// have no limit.
pub fn allow_wait(seconds: Option<u32>) -> Deadline {
    allow(seconds.map_or(u32::MAX, |seconds| seconds.saturating_add(AFTER_A_WAIT)));
    seconds.map_or(Deadline::NEVER, Deadline::after)
}

/// For a boot that has failed. A stuck driver holds up even a reboot.
pub fn allow_ending() {
    allow(SHUTDOWN);
    IS_ENDING.store(true, Relaxed);
}

/// As abrupt as a power cut, which every write of ours survives.
fn give_up(mode: RebootMode) -> ! {
    if IS_ENDING.load(Relaxed) {
        log::error!("a device holds up the shutdown; going on without it");
    } else {
        let step = step();
        logging::boot_failed(
            &error!(System, "cannot {step}: the kernel has not answered for {} minutes", GRACE / 60)
                .advice("the disk or its driver is stuck: check the hardware, and the kernel's messages"),
        );
    }
    console::drain();
    if mode == RebootMode::RB_AUTOBOOT {
        power::force_reboot();
    }
    power::end_unsynced(mode)
}

fn now() -> u32 {
    clock::uptime().as_secs() as u32
}
