//! Clocks and deadlines.

use std::io;
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime, clock_settime};

pub fn uptime() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}

/// Seconds since 1970.
pub fn date() -> u64 {
    clock_gettime(ClockId::Realtime).tv_sec.try_into().unwrap_or_default()
}

pub fn set_date(seconds: u64) -> io::Result<()> {
    Ok(clock_settime(ClockId::Realtime, Timespec { tv_sec: seconds as i64, tv_nsec: 0 })?)
}

#[derive(Clone, Copy)]
pub struct Deadline(Option<Duration>);

impl Deadline {
    pub const NEVER: Self = Self(None);

    pub fn after(seconds: u32) -> Self {
        Self(Some(uptime() + Duration::from_secs(seconds.into())))
    }

    pub fn has_passed(self) -> bool {
        self.left() == Some(Duration::ZERO)
    }

    /// `None` for no limit.
    pub fn left(self) -> Option<Duration> {
        self.0.map(|end| end.saturating_sub(uptime()))
    }
}
