//! Carrying a plan out, and what follows when a step of it fails.

use super::Sequence;
use crate::error::{Error, Reason, Result};
use crate::format::console_record::Event;
use crate::layout::data::fault;
use crate::plan::policy::Failure;
use crate::plan::{Action, Step, StepKind};
use crate::settings::OnDataFailure;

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
        let error = error.about(format_args!("cannot {}", step.name));
        let kind = if error.reason() == Some(&Reason::NotChecked) { StepKind::NoFsck } else { step.kind };
        match kind.policy().failure {
            // The rest of the plan depends on it. The last two are for the caller to settle.
            Failure::Fails | Failure::LosesData | Failure::StaysLocked => return Err(error),
            Failure::Degrades => {
                let is_of_data = fault::is_of_the_files(&error);
                self.degrade(error, is_of_data)?;
            }
            Failure::Warns => error.log(log::Level::Warn, ""),
        }
        step.fallback.iter().try_for_each(|fallback| self.perform_step(fallback))
    }

    fn attempt(&mut self, step: &Step) -> Result<()> {
        let is_done = step.actions.iter().all(|action| self.activated.contains(action));
        if is_done && step.kind.policy().failure == Failure::Warns {
            return Ok(());
        }
        log::debug!("{}: {}", step.name, step.why);
        let start = self.machine.microseconds();
        self.machine.begin(step);
        let outcome = step.actions.iter().try_for_each(|action| self.perform_action(action));
        self.report.steps.push((step.kind, step.name.clone(), self.machine.microseconds() - start));
        outcome
    }

    fn perform_action(&mut self, action: &Action) -> Result<()> {
        if self.activated.contains(action) {
            return Ok(());
        }
        log::debug!("  {action}");
        self.machine.perform(action)?;
        if matches!(action, Action::Partition { .. } | Action::Map(_)) {
            self.activated.push(action.clone());
        }
        Ok(())
    }

    /// Notes that some state will not last, or fails if the settings do not allow that. A fault that
    /// `is_of_data` would strike the other slot too.
    pub(super) fn degrade(&mut self, error: Error, is_of_data: bool) -> Result<()> {
        if self.settings.data.on_failure == OnDataFailure::Fail {
            return Err(error.seen("on_data_failure = fail forbids going on without it"));
        }
        error.log(log::Level::Error, Event::Degraded.keyword());
        self.report.data_faults.extend(is_of_data.then(|| error.cause().into()));
        self.report.degraded.push(error);
        Ok(())
    }
}
