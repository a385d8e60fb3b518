//! Carrying a plan out, and what follows when a step of it fails.

use super::Sequence;
use crate::error::{Error, Result};
use crate::format::table::Partition;
use crate::plan::{Action, Mapping, Recovery, Step};

/// A device that an action has made. Volumes share parents, so many plans ask for the same ones.
#[derive(PartialEq)]
pub(super) enum Activation {
    Mapping(Mapping),
    Partition(String, Partition),
}

impl Activation {
    fn by(action: &Action) -> Option<Self> {
        match action {
            Action::Map(mapping) => Some(Self::Mapping(mapping.clone())),
            Action::Partition { device, entry, .. } => Some(Self::Partition(device.clone(), entry.clone())),
            _ => None,
        }
    }
}

impl Sequence<'_> {
    pub(super) fn perform(&mut self, plan: &[Step]) -> Result<()> {
        self.machine.look_at(&self.disks);
        let actions = plan.iter().flat_map(|step| &step.actions);
        self.machine.preload(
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
        let is_done = step.actions.iter().all(|action| self.is_activated(action));
        if is_done && !matches!(step.recovery, Recovery::Fail) {
            return Ok(());
        }
        log::debug!("{}: {}", step.name, step.why);
        let start = self.machine.microseconds();
        self.machine.begin(step);
        let outcome = step.actions.iter().try_for_each(|action| self.perform_action(action));
        self.report.steps.push((step.name.clone(), self.machine.microseconds() - start));
        outcome
    }

    fn is_activated(&self, action: &Action) -> bool {
        Activation::by(action).is_some_and(|wanted| self.activated.contains(&wanted))
    }

    fn perform_action(&mut self, action: &Action) -> Result<()> {
        if self.is_activated(action) {
            return Ok(());
        }
        log::debug!("  {action}");
        self.machine.perform(action)?;
        self.activated.extend(Activation::by(action));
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
