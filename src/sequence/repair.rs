//! Damaged data: repairing it, and making it anew where that is asked for and nothing else is left.

use super::Sequence;
use crate::error::{Error, Reason, Result, Unrepaired};
use crate::format::superblock::{Kind, Superblock};
use crate::layout::data::{self, Convention, DataPlan, fault, fsck, mkfs};
use crate::plan::{Action, Base, RESET_MARKER, Step, StepKind};
use crate::settings::OnDataFailure;
use crate::volume::Volume;

/// Data that could not be mounted.
struct Trouble {
    error: Error,
    /// Whether it is sure to be damage, which a full repair has failed to mend.
    is_beyond_repair: bool,
    wants_reset: bool,
}

impl Sequence<'_> {
    pub(super) fn mount_or_recover(
        &mut self,
        volume: &Volume,
        found: &Superblock,
        convention: &Convention,
        plan: &DataPlan,
    ) -> Result<()> {
        let Err(trouble) = self.mount_or_repair(volume, found, plan) else { return Ok(()) };
        let error = &trouble.error;
        // One more look at a disk that has stopped would hang.
        if error.reason() == Some(&Reason::Stalled)
            || !(fault::may_be_damage(error) || fault::is_of_the_volume(error))
        {
            return Err(trouble.error);
        }
        let outcome = self.start_afresh(volume, found, convention, trouble);
        outcome.or_else(|error| self.machine.perform(&Action::Unmount(Base::Data)).and(Err(error)))
    }

    fn mount_or_repair(
        &mut self,
        volume: &Volume,
        found: &Superblock,
        plan: &DataPlan,
    ) -> Result<(), Trouble> {
        match self.perform(&plan.prepare) {
            Ok(()) => {}
            Err(error) if fault::is_corruption(&error) => return self.repair(volume, found, plan, error),
            Err(error) => return Err(Trouble::after_check(error, found, None)),
        }
        self.perform(&plan.mount).or_else(|refusal| self.repair(volume, found, plan, refusal))
    }

    /// For damage that the superblock did not show.
    fn repair(
        &mut self,
        volume: &Volume,
        found: &Superblock,
        plan: &DataPlan,
        refusal: Error,
    ) -> Result<(), Trouble> {
        let Some(repair) = fsck::forced(self.settings, volume, found, &refusal, &self.tools) else {
            return Err(Trouble::new(refusal));
        };
        log::warn!("{}; repairing it", refusal.cause());
        match self.perform(&[repair]) {
            Ok(()) => self.perform(&plan.mount).map_err(Trouble::new),
            Err(error) => Err(Trouble::after_check(error, found, Some(refusal))),
        }
    }

    /// Makes the file system anew where a factory reset or `on_data_failure = format` asks for that.
    fn start_afresh(
        &mut self,
        volume: &Volume,
        found: &Superblock,
        convention: &Convention,
        trouble: Trouble,
    ) -> Result<()> {
        let Trouble { error, is_beyond_repair, wants_reset } = trouble;
        let is_given_up = is_beyond_repair && self.settings.data.on_failure == OnDataFailure::Format;
        let is_readable = self.perform(&[data::plan_read_only(volume, found)]).is_ok();
        let (is_marked, spared) = if is_readable { self.look_at_top() } else { (false, None) };
        let why = match spared {
            _ if is_given_up => "on_data_failure = format",
            _ if !(wants_reset || is_marked) => return Err(error),
            None if is_readable || self.settings.data.reset_keep.is_empty() => "a factory reset asks for it",
            _ => {
                return Err(error
                    .seen("a factory reset cannot format it, since that would lose what reset_keep lists"));
            }
        };
        let mut plan = Vec::from_iter(is_given_up.then(|| {
            let actions = vec![Action::ReadAll { device: volume.path.clone() }];
            Step::new(
                StepKind::CheckData,
                format!("read {}", volume.name()),
                "a failing disk is not formatted",
                actions,
            )
        }));
        let formatting = data::check_name_outlasts_format(self.settings, volume, convention)
            .and_then(|()| mkfs::again(volume, found, why, &self.tools));
        let formatted = formatting.and_then(|step| {
            plan.push(step);
            self.machine.perform(&Action::Unmount(Base::Data))?;
            self.perform(&plan)
        });
        if let Err(refusal) = formatted {
            return Err(error.seen(format!("it is not formatted although {why}: {}", refusal.cause())));
        }
        log::warn!("{} is formatted, and all that it held is gone ({why}): {}", volume.name(), error.cause());
        self.perform(&[data::mounting(self.settings, volume, found.kind.name(), None)])
    }

    /// Whether the mounted data asks for a reset, and anything there that a reset must spare.
    fn look_at_top(&self) -> (bool, Option<&str>) {
        let files = self.machine.files(Base::Data);
        let is_marked = matches!(files.node(&format!("/{}", RESET_MARKER.to_string_lossy())), Ok(Some(_)));
        let spared =
            self.settings.data.reset_keep.iter().find(|name| files.node(&format!("/{name}")) != Ok(None));
        (is_marked, spared.map(String::as_str))
    }
}

impl Trouble {
    fn new(error: Error) -> Self {
        let wants_reset = error.reason() == Some(&Reason::ResetUnfinished);
        Self { error, is_beyond_repair: false, wants_reset }
    }

    /// `refusal` is the kernel's, where that is why the check ran. A checker also fails on a feature that is too
    /// new, so only e2fsck's word that errors are left counts without a second witness.
    fn after_check(error: Error, found: &Superblock, refusal: Option<Error>) -> Self {
        let is_corrupt = refusal.as_ref().is_some_and(fault::is_corruption);
        let is_beyond_repair = match error.reason() {
            Some(Reason::Unrepaired(Unrepaired::ErrorsLeft)) => {
                found.kind == Kind::Ext4 || found.kind == Kind::F2fs && is_corrupt
            }
            Some(Reason::Unrepaired(Unrepaired::GaveUp)) => {
                found.ext4.as_ref().is_some_and(|it| it.is_impossible)
            }
            _ => false,
        };
        match refusal {
            // What the kernel said, such as of a wrong option, is still the best account.
            Some(refusal) if !is_beyond_repair && error.reason() != Some(&Reason::Stalled) => {
                Self::new(refusal.seen(error.cause()))
            }
            refusal => Self {
                error,
                is_beyond_repair,
                wants_reset: refusal.is_some_and(|it| Self::new(it).wants_reset),
            },
        }
    }
}
