//! Getting the data mounted. Both slots share it, so a rollback would cure no fault in it: it is repaired,
//! or else the boot goes on in RAM.

use std::rc::Rc;

use super::Sequence;
use crate::error::Result;
use crate::layout::data::{self, Convention, fault};
use crate::layout::{self, Root, Rules};
use crate::plan::Base;
use crate::settings::DataDevice;
use crate::volume::Volume;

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
        let is_of_data = fault::is_of_the_volume(&error)
            || (fault::is_absence(&error) && self.is_data_gone(root, found.as_ref().ok()));
        self.degrade(error.about("no data partition"), is_of_data)?;
        Ok((found.ok(), Base::Ram))
    }

    /// Whether no other settings or drivers would find any.
    fn is_data_gone(&self, root: &Root, named: Option<&Rc<Volume>>) -> bool {
        let may_be_on_another_disk =
            named.is_none() && matches!(self.settings.data.device, DataDevice::Named(_));
        !(fault::may_be_elsewhere(&self.disks, self.settings, root, named)
            || may_be_on_another_disk && self.machine.may_lack_a_disk_driver())
    }

    fn mount_volume(&mut self, root: &Root, volume: &Volume, convention: &Convention) -> Result<()> {
        let elsewhere = Some(self.disks.holding(volume)?).filter(|disk| disk.name() != root.volume.disk);
        let partitions = elsewhere.and_then(layout::root::image::missing_partitions);
        let plan = data::plan(self.settings, volume, convention, &self.tools)?;
        self.perform(&Vec::from_iter(partitions.into_iter().chain([plan.open.clone()])))?;
        let Some(found) = &plan.found else {
            return self.perform(&[plan.prepare, plan.mount].concat());
        };
        self.mount_or_recover(volume, found, convention, &plan)
    }
}
