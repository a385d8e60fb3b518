//! How long the work in hand may still take. All times are seconds of uptime.

use crate::plan::policy::waits::ANY_STEP;

/// For acting on the end of a wait or a program, such as by killing that program.
const MARGIN: u32 = 60;

pub struct Budget {
    timeout: u32,
    started: u32,
    last_progress: u32,
    waiting: Option<Wait>,
}

/// What PID 1 is waiting for. It gives up by itself.
#[derive(Clone, Copy)]
pub enum Wait {
    /// Until this time, whatever the disks do.
    Until(u32),
    /// A program, which has as long as its step.
    Program,
}

impl Budget {
    pub const fn new(timeout: u32, now: u32) -> Self {
        Self { timeout, started: now, last_progress: now, waiting: None }
    }

    pub fn wait(&mut self, wait: Wait, now: u32) {
        self.progress(now);
        self.waiting = Some(wait);
    }

    /// PID 1 itself has got further.
    pub fn progress(&mut self, now: u32) {
        // A person at a prompt or a shell uses up none of the step's time.
        if let Some(Wait::Until(_)) = self.waiting.take() {
            self.started = now;
        }
        self.last_progress = now;
    }

    pub fn disk_progress(&mut self, now: u32) {
        self.last_progress = now;
    }

    /// When the step is over its time, unless it gets further.
    pub fn deadline(&self) -> u32 {
        self.last_progress.saturating_add(self.timeout).min(self.started.saturating_add(ANY_STEP))
    }

    /// Whether the deadline is that of a step which never stands still, and never ends.
    pub fn is_endless(&self) -> bool {
        self.deadline() == self.started.saturating_add(ANY_STEP)
    }

    /// By how much PID 1 is late, if it is.
    pub fn overdue(&self, now: u32) -> Option<u32> {
        now.checked_sub(match self.waiting {
            None => self.deadline(),
            Some(Wait::Program) => self.deadline().saturating_add(MARGIN),
            Some(Wait::Until(end)) => end.saturating_add(MARGIN),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_disk_extends_a_step_up_to_the_outer_limit() {
        let mut budget = Budget::new(60, 100);
        assert_eq!([budget.overdue(159), budget.overdue(170)], [None, Some(10)]);
        let late = (100..2 * ANY_STEP).step_by(50).find(|&now| {
            budget.disk_progress(now);
            budget.progress(now);
            budget.overdue(now).is_some()
        });
        assert_eq!((late, budget.is_endless()), (Some(100 + ANY_STEP), true));
    }

    #[test]
    fn a_program_is_over_its_time_before_the_watchdog_starves() {
        let mut budget = Budget::new(1800, 0);
        budget.wait(Wait::Program, 0);
        budget.disk_progress(1000);
        assert_eq!((budget.deadline(), budget.overdue(2800), budget.overdue(2860)), (2800, None, Some(0)));
    }

    #[test]
    fn a_wait_is_neither_extended_by_a_disk_nor_counted_against_its_step() {
        let mut budget = Budget::new(60, 0);
        budget.wait(Wait::Until(30), 0);
        budget.disk_progress(89);
        assert_eq!(budget.overdue(90), Some(0));
        budget.wait(Wait::Until(u32::MAX), 90);
        assert_eq!(budget.overdue(2 * ANY_STEP), None);
        budget.progress(2 * ANY_STEP);
        assert_eq!(budget.deadline(), 2 * ANY_STEP + 60);
    }
}
