//! Feeding the watchdog for as long as the work in hand may take, and no longer.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::sys::clock::{self, Deadline};
use crate::sys::watchdog::Watchdog;

/// Seconds that one action, or one piece of a copy, may take.
pub const STEP: u32 = 60;

static DEVICE: Mutex<Option<Watchdog>> = Mutex::new(None);
/// In seconds of uptime.
static FED_UNTIL: AtomicU32 = AtomicU32::new(0);

/// Says that the boot is getting on, and that its next sign of life may take `seconds`.
pub fn allow(seconds: u32) {
    FED_UNTIL.store(now().saturating_add(seconds), Relaxed);
}

/// Likewise for a wait that ends by itself at the deadline. `None` is for one that a user asked to
/// have no limit.
pub fn allow_wait(seconds: Option<u32>) -> Deadline {
    allow(seconds.map_or(u32::MAX, |seconds| seconds.saturating_add(STEP)));
    seconds.map_or(Deadline::NEVER, Deadline::after)
}

/// Arms the watchdog, or takes over a running one. False while its driver has yet to load.
pub fn arm(seconds: u32) -> bool {
    let Ok(device) = Watchdog::open() else {
        return false;
    };
    let refusal = device.set_timeout(seconds).err();
    let timeout = device.timeout().unwrap_or(seconds);
    if let Some(cause) = refusal {
        log::warn!("the watchdog keeps its {timeout} s, and refuses {seconds} s: {cause}");
    }
    if let Ok(mut slot) = DEVICE.lock() {
        *slot = Some(device);
    }
    let feeder = std::thread::Builder::new().spawn(move || {
        loop {
            if now() < FED_UNTIL.load(Relaxed) {
                feed();
            }
            std::thread::sleep(Duration::from_millis(u64::from(timeout.max(1)) * 250));
        }
    });
    if let Err(cause) = feeder {
        log::warn!("cannot feed the watchdog: {cause}");
    }
    true
}

/// Gives the watchdog, and so whoever takes it over, a whole timeout.
pub fn feed() {
    if let Ok(Some(device)) = DEVICE.lock().as_deref() {
        let _ = device.feed();
    }
}

/// For a machine that is to stay down.
pub fn disarm() {
    let _ = DEVICE.lock().ok().and_then(|mut slot| slot.take()).map(Watchdog::disarm);
}

fn now() -> u32 {
    clock::uptime().as_secs() as u32
}
