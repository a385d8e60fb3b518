//! The hardware watchdog: armed as soon as it is there, and still armed for the real init.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::sys::watchdog::Watchdog;

/// Once this is set, nothing can stop the watchdog.
const NO_WAY_OUT: &str = "/sys/class/watchdog/watchdog0/nowayout";

enum State {
    Unwanted,
    /// Its driver has yet to load. With the timeout to set.
    Awaited(u32),
    Armed(Watchdog),
}

static STATE: Mutex<State> = Mutex::new(State::Unwanted);

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn want(seconds: u32) {
    *state() = State::Awaited(seconds);
    feed();
}

/// Gives the watchdog a whole timeout. If it has just appeared, this arms it or takes it over.
pub fn feed() {
    let mut state = state();
    match &*state {
        State::Unwanted => {}
        State::Armed(device) => drop(device.feed()),
        State::Awaited(seconds) => {
            let Ok(device) = Watchdog::open() else { return };
            if let Err(cause) = device.set_timeout(*seconds) {
                let timeout = device.timeout().unwrap_or(*seconds);
                log::warn!("the watchdog keeps its {timeout} s, and refuses {seconds} s: {cause}");
            }
            *state = State::Armed(device);
        }
    }
}

/// Before the exec, which closes the device.
pub fn prepare_hand_over() {
    feed();
    match &*state() {
        State::Awaited(_) => {
            log::warn!("watchdog is set, but there is no /dev/watchdog0: pack its driver with --module")
        }
        State::Armed(device) if !device.stays_armed_when_closed() => {
            let outcome = match std::fs::write(NO_WAY_OUT, "1") {
                Ok(()) => "it is set to nowayout, and nothing can stop it",
                Err(_) => "it may be off until the real init opens it: set the driver's nowayout=1",
            };
            log::warn!("the watchdog's driver lacks WDIOF_MAGICCLOSE, so closing it stops it; {outcome}");
        }
        _ => {}
    }
}

/// For a machine that is to stay down.
pub fn disarm() {
    if let State::Armed(device) = std::mem::replace(&mut *state(), State::Unwanted) {
        let _ = device.disarm();
    }
}
