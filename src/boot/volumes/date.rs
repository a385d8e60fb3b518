//! The date on a machine without an RTC, which only the data's superblock can tell.

use crate::error::{Context, Result};
use crate::sys::{self, clock};

#[derive(Default)]
pub struct Date {
    /// How many seconds of the clock's date rest on nothing but the last boot's clock.
    guessed: u64,
}

impl Date {
    /// A clock with an RTC behind it is believed, unless it says that the file system is yet to be made.
    pub fn advance(&mut self, created: u64, last_used: u64) -> Result<()> {
        let now = clock::date();
        let is_unset = || now < created || sys::attribute("/sys/class/rtc/rtc0/hctosys") != "1";
        if now < last_used && is_unset() {
            clock::set_date(last_used).context("the kernel refuses the data's date")?;
            log::info!("moved the clock {} s forward, to when the data was last used", last_used - now);
            self.guessed = last_used.saturating_sub(now.max(created));
        }
        Ok(())
    }

    /// A mount stamps the superblock, and unless a whole unmount follows, nothing stamps it again.
    /// Stamped with the guess, it would bring a wrong date back however often that was corrected.
    pub fn without_guess(&self, mount: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_set_back =
            self.guessed > 0 && clock::set_date(clock::date().saturating_sub(self.guessed)).is_ok();
        let outcome = mount();
        if is_set_back {
            let _ = clock::set_date(clock::date() + self.guessed);
        }
        outcome
    }
}
