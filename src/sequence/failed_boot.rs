//! What the record of a failed boot needs: which slot and image it was of, and the data if that is within reach.

use std::rc::Rc;

use super::Sequence;
use crate::layout::data::{self, Convention};
use crate::layout::{self, Root};
use crate::plan::Base;
use crate::settings::Layout;
use crate::volume::Volume;

impl Sequence<'_> {
    pub(super) fn note_choice(&mut self, root: &Root) {
        let image = root.image_id(&*self.machine.files(Base::Image));
        let is_written = root.verified.is_some() || matches!(root.volume.superblock(), Ok(Some(_)));
        self.machine.choose(root.name.as_deref(), is_written.then_some(&image));
        self.chosen = Some((root.layout, root.volume.path.clone()));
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
