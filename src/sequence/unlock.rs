//! Opening a LUKS volume that the search has come to, or first encrypting a blank one.

use std::rc::Rc;

use super::Sequence;
use crate::error::{Error, Kind, Result};
use crate::layout::Root;
use crate::settings::Luks;
use crate::volume::Volume;
#[cfg(feature = "luks")]
use crate::{
    layout::{self, data},
    plan::{Action, Encrypt, Step, StepKind},
    volume::encrypted::{self, Opened},
};

impl<'a> Sequence<'a> {
    /// A failure counts only once we know what the volume was needed for.
    pub(super) fn unlock(&mut self, luks: &'a Luks, volume: Rc<Volume>, root: Option<&Root>) {
        let outcome = self.try_unlock(luks, volume, root);
        if let Err(error) = &outcome
            && error.kind() != Kind::Unchecked
        {
            log::warn!("{}", error.cause());
        }
        self.luks_volumes.record(luks, outcome);
    }

    #[cfg(not(feature = "luks"))]
    fn try_unlock(&mut self, luks: &Luks, volume: Rc<Volume>, _: Option<&Root>) -> Result<()> {
        Err(about("unlock", luks, &volume, Error::without_feature("luks")))
    }
}

#[cfg(feature = "luks")]
impl Sequence<'_> {
    fn try_unlock(&mut self, luks: &Luks, volume: Rc<Volume>, root: Option<&Root>) -> Result<()> {
        let about = |error| about("unlock", luks, &volume, error);
        self.machine.require("luks").map_err(about)?;
        if root.is_some_and(|root| {
            self.luks_volumes.may_encrypt(&volume) && self.is_for_data(luks, &volume, root)
        }) {
            return self.encrypt(luks, volume);
        }
        let unlock = encrypted::unlocking(luks, &volume, &self.tools).map_err(about)?;
        if matches!(unlock.attacher(), Some(Ok(_))) {
            self.await_token(luks)?;
        }
        let work = Action::Unlock(Box::new(unlock.clone()));
        self.perform(&[encrypted::step(
            StepKind::Unlock,
            "unlock",
            "is declared as LUKS",
            luks,
            &volume,
            work,
        )])?;
        let plain = self.machine.read_mapping(&unlock, &volume.reader)?;
        let segment = &unlock.header.segment;
        let (sector_size, elastic) = (segment.sector_size, segment.size.is_none());
        self.disks
            .add_opened(volume, Opened { name: &luks.name, uuid: &unlock.uuid, sector_size, elastic, plain });
        Ok(())
    }

    fn is_for_data(&self, luks: &Luks, volume: &Rc<Volume>, root: &Root) -> bool {
        let convention = layout::rules(root.layout).ok().and_then(|rules| self.data_convention(rules));
        let (Some(convention), Ok(home)) = (convention, self.disks.holding(&root.volume)) else {
            return false;
        };
        let is_named =
            data::named(&self.disks, home, self.settings, convention).is_ok_and(|it| Rc::ptr_eq(&it, volume));
        // An empty slot is blank too.
        (is_named || self.luks_volumes.holds_only_data(luks))
            && !data::is_part_of_a_slot(home, self.settings, root, volume)
    }

    fn encrypt(&mut self, luks: &Luks, volume: Rc<Volume>) -> Result<()> {
        let planned = encrypted::encrypting(luks, &volume, &self.tools);
        let encrypt = planned.map_err(|error| about("encrypt", luks, &volume, error))?;
        if luks.has_tpm() {
            self.await_token(luks)?;
        }
        let (sector_size, work) = (encrypt.sector_size, Action::Encrypt(Box::new(encrypt)));
        self.perform(&[encrypted::step(
            StepKind::Encrypt,
            "encrypt",
            "is blank, and format = yes",
            luks,
            &volume,
            work,
        )])?;
        let size = volume.reader.size().saturating_sub(Encrypt::HEADER_SIZE);
        let plain = self.machine.read_new_mapping(&luks.name, size)?;
        self.disks
            .add_opened(volume, Opened { name: &luks.name, uuid: "", sector_size, elastic: true, plain });
        Ok(())
    }

    fn await_token(&mut self, luks: &Luks) -> Result<()> {
        let (why, wait) = ("crypttab names it", Action::AwaitToken(Box::new(luks.clone())));
        self.perform(&[Step::new(
            StepKind::AwaitToken,
            format!("find the hardware for {}", luks.name),
            why,
            vec![wait],
        )])?;
        if luks.has_tpm() { self.enter_initrd() } else { Ok(()) }
    }
}

fn about(verb: &str, luks: &Luks, volume: &Volume, error: Error) -> Error {
    error.about(format_args!("cannot {verb} {}: {}", luks.name, volume.name()))
}
