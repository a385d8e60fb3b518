//! Carrying a plan out, and what follows when a step of it fails.

use super::Sequence;
use crate::error::{Error, Result};
use crate::plan::{Action, Recovery, Step};

impl Sequence<'_> {
    pub(super) fn perform(&mut self, plan: &[Step]) -> Result<()> {
        self.machine.look_at(&self.disks);
        let actions = plan.iter().flat_map(|step| &step.actions);
        self.machine.expect(
            &actions.flat_map(|action| [action.drivers(), action.helpers()].concat()).collect::<Vec<_>>(),
        );
        plan.iter().try_for_each(|step| self.perform_step(step))
    }

    fn perform_step(&mut self, step: &Step) -> Result<()> {
        let Err(error) = self.attempt(step) else {
            return Ok(());
        };
        let error = error.about(&format_args!("cannot {}", step.name));
        match &step.recovery {
            Recovery::Fail => Err(error),
            Recovery::Warn => {
                error.log(log::Level::Warn, "");
                Ok(())
            }
            Recovery::Degrade(fallback) => {
                self.degrade(error)?;
                fallback.iter().try_for_each(|fallback| self.perform_step(fallback))
            }
        }
    }

    fn attempt(&mut self, step: &Step) -> Result<()> {
        // Volumes share parents, so many plans ask for the same devices.
        let mut pending = step.clone();
        pending.actions.retain(|action| !self.is_activated(action));
        if pending.actions.is_empty() && step.recovery != Recovery::Fail {
            return Ok(());
        }
        log::debug!("{}: {}", step.name, step.why);
        let start = self.machine.microseconds();
        self.machine.begin(&pending);
        let outcome = pending.actions.into_iter().try_for_each(|action| self.perform_action(action));
        self.report.steps.push((step.name.clone(), self.machine.microseconds() - start));
        outcome
    }

    fn is_activated(&self, action: &Action) -> bool {
        // Comparing actions of any kind would add 5 KiB to the init.
        self.activated.iter().any(|done| match (done, action) {
            (Action::Map(one), Action::Map(other)) => one == other,
            (
                Action::Partition { device, entry, .. },
                Action::Partition { device: other, entry: its, .. },
            ) => device == other && entry == its,
            _ => false,
        })
    }

    fn perform_action(&mut self, action: Action) -> Result<()> {
        if self.is_activated(&action) {
            return Ok(());
        }
        log::debug!("  {action}");
        self.machine.perform(&action)?;
        if matches!(action, Action::Partition { .. } | Action::Map(_)) {
            self.activated.push(action);
        }
        Ok(())
    }

    /// Notes that some state will not last, or fails if the settings do not allow that.
    pub(super) fn degrade(&mut self, error: Error) -> Result<()> {
        if self.settings.data.required {
            return Err(error.seen("on_data_failure = fail forbids going on without it"));
        }
        error.log(log::Level::Error, "degraded: ");
        self.report.degraded.push(error.cause().into());
        Ok(())
    }
}
