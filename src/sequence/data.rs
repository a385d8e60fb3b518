//! Getting the data mounted. Both slots share it, so a rollback would cure no fault in it: it is repaired,
//! or else the boot goes on in RAM.

use std::rc::Rc;

use super::Sequence;
use crate::error::{Error, Reason, Result, Unrepaired};
use crate::format::superblock::{Kind, Superblock};
use crate::layout::data::{self, Convention, DataPlan, fault, fsck, mkfs};
use crate::layout::{self, Root, Rules};
use crate::plan::{Action, Base, RESET_MARKER, Step, StepKind};
use crate::settings::{DataDevice, Layout, OnDataFailure};
use crate::volume::Volume;

/// Data that could not be mounted.
struct Trouble {
    error: Error,
    /// Whether it is sure to be damage, which a full repair has failed to mend.
    is_beyond_repair: bool,
    wants_reset: bool,
}

impl Sequence<'_> {
    /// `None` where the layout has no data partition, or the settings do without it.
    pub(super) fn data_convention<'r>(&self, rules: &'r Rules) -> Option<&'r Convention> {
        rules.data.as_ref().filter(|_| self.settings.data.device != DataDevice::None)
    }

    /// Lets the data's driver load while the root is being mounted.
    pub(super) fn preload_data_driver(&mut self, root: &Root, rules: &Rules) {
        let volume = self
            .data_convention(rules)
            .and_then(|convention| data::find(&self.disks, self.settings, root, convention).ok());
        if let Some(Ok(Some(found))) = volume.as_ref().map(|volume| volume.file_system()) {
            self.machine.preload(&[format!("fs-{}", found.kind.name())]);
        }
    }

    /// The data's volume if there is one, and where state goes.
    pub(super) fn mount_data(&mut self, root: &Root, rules: &Rules) -> Result<(Option<Rc<Volume>>, Base)> {
        let Some(convention) = self.data_convention(rules) else {
            return Ok((None, Base::Ram));
        };
        self.has_tried_data = true;
        let found = self.find_data(root, convention);
        let Err(error) = found.clone().and_then(|volume| self.mount_volume(root, &volume, convention)) else {
            return Ok((found.ok(), Base::Data));
        };
        let is_of_data =
            fault::is_of_the_volume(&error) || (fault::is_absence(&error) && self.is_data_gone(root));
        self.degrade(error.about("no data partition"), is_of_data)?;
        Ok((found.ok(), Base::Ram))
    }

    /// Whether no other settings or drivers would find any.
    fn is_data_gone(&self, root: &Root) -> bool {
        let may_be_on_another_disk = matches!(self.settings.data.device, DataDevice::Named(_));
        !(fault::may_be_elsewhere(&self.disks, self.settings, root)
            || may_be_on_another_disk && self.machine.may_lack_a_disk_driver())
    }

    fn mount_volume(&mut self, root: &Root, volume: &Volume, convention: &Convention) -> Result<()> {
        let elsewhere = Some(self.disks.holding(volume)?).filter(|disk| disk.name() != root.volume.disk);
        let partitions = elsewhere.and_then(layout::root::image::missing_partitions);
        let plan = data::plan(self.settings, volume, convention, &self.tools)?;
        self.perform(&Vec::from_iter(partitions.into_iter().chain([plan.open.clone()])))?;
        let Some(found) = volume.file_system()? else {
            return self.perform(&[plan.prepare, plan.mount].concat());
        };
        match self.mount_or_repair(volume, found, &plan) {
            Ok(()) => Ok(()),
            Err(trouble)
                if fault::may_be_damage(&trouble.error) || fault::is_of_the_volume(&trouble.error) =>
            {
                let outcome = self.start_afresh(volume, found, convention, trouble);
                outcome.or_else(|error| self.machine.perform(&Action::Unmount(Base::Data)).and(Err(error)))
            }
            Err(trouble) => Err(trouble.error),
        }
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
        let repair = fsck::forced(self.settings, volume, found, &self.tools);
        let Some(repair) = repair.filter(|_| fault::may_be_damage(&refusal)) else {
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

    /// After a failure. It waits for no device, opens no LUKS volume and repairs nothing.
    pub fn mount_data_as_it_is(&mut self) {
        let layout = self.chosen.as_ref().map(|(layout, _)| *layout).or(self.settings.layout);
        let rules = layout::rules(match layout.unwrap_or(Layout::Ab) {
            Layout::Ghaf => Layout::GhafRoot,
            layout => layout,
        });
        let convention = rules.ok().and_then(|rules| self.data_convention(rules));
        let Some(convention) = convention.filter(|_| !self.has_tried_data) else { return };
        if self.disks.0.is_empty() {
            self.add_new_disks();
        }
        self.add_logical_volumes();
        let step = self
            .only_data_in_sight(convention)
            .and_then(|volume| data::plan_as_it_is(self.settings, &volume));
        let _ = self.perform(step.as_slice());
    }

    fn only_data_in_sight(&self, convention: &Convention) -> Option<Rc<Volume>> {
        let search = self.search();
        let homes = search.candidates().ok()?;
        let named =
            homes.iter().filter_map(|home| data::named(&self.disks, home, self.settings, convention).ok());
        let mut named = Vec::from_iter(named);
        named.dedup_by(|one, other| Rc::ptr_eq(one, other));
        let [only] = <[_; 1]>::try_from(named).ok()?;
        let disk = self.disks.holding(&only).ok()?;
        let volume = disk.opened(only).ok()?;
        self.luks_volumes.guard_data(disk, &volume).ok()?;
        let is_root = self.chosen.as_ref().is_some_and(|(_, root)| *root == volume.path);
        (!is_root && !data::is_of_a_slot(disk, self.settings, &volume)).then_some(volume)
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
            Some(Reason::Unrepaired(Unrepaired::ErrorsLeft)) => found.kind == Kind::Ext4 || is_corrupt,
            Some(Reason::Unrepaired(Unrepaired::GaveUp)) => {
                found.ext4.as_ref().is_some_and(|it| it.is_impossible)
            }
            _ => false,
        };
        match refusal {
            // What the kernel said, such as of a wrong option, is still the best account.
            Some(refusal) if !is_beyond_repair => Self::new(refusal.seen(error.cause())),
            refusal => Self {
                error,
                is_beyond_repair,
                wants_reset: refusal.is_some_and(|it| Self::new(it).wants_reset),
            },
        }
    }
}
