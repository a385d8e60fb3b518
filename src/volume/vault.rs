//! Which LUKS volumes to open, and when a volume in the clear may not stand in for one.

use std::rc::Rc;

use super::disk::{Disk, Disks, find_among};
use super::slot;
use super::stack::Volume;
use crate::error::{Error, Result};
use crate::plan::Step;
use crate::settings::raspberry_pi::{DATA_HOLDERS, ROOT_HOLDERS};
use crate::settings::{CRYPTTAB, DataDevice, Device, Luks, Role, Settings, Slot};

/// The declared LUKS volumes, and how opening each has gone.
pub struct Vault<'a> {
    settings: &'a Settings,
    attempts: Vec<(&'a Luks, Result<()>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Those known or marked to matter.
    Declared,
    /// Any, since what we are looking for is nowhere in sight.
    Any,
    /// Any that may be on a disk other than the boot disk.
    Elsewhere,
}

impl<'a> Vault<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, attempts: Vec::new() }
    }

    pub fn record(&mut self, luks: &'a Luks, outcome: Result<()>) {
        self.attempts.push((luks, outcome));
    }

    fn attempt(&self, luks: &Luks) -> Option<&Result<()>> {
        self.attempts.iter().find(|(tried, _)| tried.name == luks.name).map(|(_, outcome)| outcome)
    }

    /// Those that are open, and those that were ours to open. systemd knows no `keyscript=`, and
    /// would wait for ever at a prompt for one that stayed shut.
    pub fn settled(&self) -> impl Iterator<Item = &'a Luks> {
        self.settings.luks.iter().filter(|luks| match self.attempt(luks) {
            Some(Ok(())) => true,
            attempt => {
                luks.unsupported.is_none() && (self.is_named(luks) || (luks.always && attempt.is_some()))
            }
        })
    }

    /// Whether the settings alone show that a boot opens it.
    #[cfg(feature = "ctl")]
    pub fn is_for_the_boot(&self, luks: &Luks) -> bool {
        self.is_named(luks) || (luks.always && !luks.only_by_name)
    }

    fn is_named(&self, luks: &Luks) -> bool {
        self.holds_root(luks) || self.holds_data(luks)
    }

    fn holds_slot(&self, luks: &Luks, slot: Slot) -> bool {
        let slots = &self.settings.slots;
        let system = slots.configured(slot, Role::System).or(slots.mapped(slot, Role::System));
        ROOT_HOLDERS.contains(&luks.name.as_str())
            || system.is_some_and(|device| device.is_within(&luks.name))
    }

    fn holds_root(&self, luks: &Luks) -> bool {
        let Settings { root, verity, usr, .. } = self.settings;
        let named = [&root.device, &verity.data_device].into_iter().chain(usr.iter().map(|usr| &usr.device));
        named.flatten().any(|device| device.is_within(&luks.name))
            || Slot::BOTH.into_iter().any(|slot| self.holds_slot(luks, slot))
    }

    fn holds_data(&self, luks: &Luks) -> bool {
        match &self.settings.data.device {
            DataDevice::None => false,
            DataDevice::Named(device) if device.is_within(&luks.name) => true,
            _ => DATA_HOLDERS.contains(&luks.name.as_str()),
        }
    }

    /// The next volume on `disks` to open.
    pub fn next(&self, disks: &[&Disk], need: Need) -> Result<Option<(&'a Luks, Rc<Volume>)>> {
        let mut fallback = None;
        for luks in self.settings.luks.iter().filter(|luks| self.attempt(luks).is_none()) {
            let is_named = self.is_named(luks);
            let is_out_of_reach = need == Need::Elsewhere && matches!(luks.device, Device::BySlot(_));
            if (luks.only_by_name && !is_named) || is_out_of_reach {
                continue;
            }
            let Some(volume) = find_among(disks, &luks.device)? else {
                continue;
            };
            if is_named || luks.always || slot::labelled(&volume).is_some() {
                return Ok(Some((luks, volume)));
            }
            fallback = fallback.or(Some((luks, volume)));
        }
        Ok(fallback.filter(|_| need != Need::Declared))
    }

    /// Why the root may be missing: a volume that could hold it stayed shut.
    pub fn root_failure(&self) -> Option<Error> {
        self.failure(&|luks| self.holds_root(luks) || !self.holds_data(luks))
    }

    pub fn data_failure(&self) -> Option<Error> {
        self.failure(&|luks| self.holds_data(luks) || !self.holds_root(luks))
    }

    fn failure(&self, may_hold: &dyn Fn(&Luks) -> bool) -> Option<Error> {
        self.attempts.iter().filter(|(luks, _)| may_hold(luks)).find_map(|(_, outcome)| outcome.clone().err())
    }

    pub fn guard_root(&self, disk: &Disk, volume: &Volume, slot: Option<Slot>) -> Result<()> {
        self.guard(disk, volume, "root", &|luks| slot.is_some_and(|slot| self.holds_slot(luks, slot)))
    }

    /// A volume that is marked for the initramfs and stayed shut might have held the data.
    pub fn guard_data(&self, disk: &Disk, volume: &Volume) -> Result<()> {
        let might_hold = |luks: &Luks| {
            luks.always
                && !luks.optional
                && !luks.only_by_name
                && !self.holds_root(luks)
                && self.attempt(luks) != Some(&Ok(()))
        };
        self.guard(disk, volume, "data", &|luks| self.holds_data(luks) || might_hold(luks))
    }

    fn guard(&self, disk: &Disk, volume: &Volume, what: &str, holds: &dyn Fn(&Luks) -> bool) -> Result<()> {
        let declares = |luks: &&Luks| holds(luks) || disk.is(volume, &luks.device);
        match self.settings.luks.iter().find(declares) {
            Some(luks) if !volume.is_encrypted() => {
                let error = error!(
                    Missing,
                    "no encrypted {what}: {} is in the clear, not in {}",
                    volume.name(),
                    luks.name
                );
                Err(disk
                    .describe(error)
                    .advice(format!("encrypt it, or take {} out of {CRYPTTAB}", luks.name)))
            }
            _ => Ok(()),
        }
    }

    /// Whether a volume that the data may be in could still appear, on another disk.
    pub fn awaits_data(&self) -> bool {
        let may_come =
            |luks: &Luks| self.attempt(luks).is_none() && !matches!(luks.device, Device::BySlot(_));
        self.settings
            .luks
            .iter()
            .any(|luks| (luks.always || self.holds_data(luks)) && !luks.only_by_name && may_come(luks))
    }
}

#[cfg(not(feature = "luks"))]
pub fn unlocking(_luks: &Luks, _volume: &Volume) -> Result<Step> {
    Err(Error::without_feature("luks"))
}

#[cfg(feature = "luks")]
pub fn unlocking(luks: &Luks, volume: &Volume) -> Result<Step> {
    use crate::format::luks::Header;
    use crate::plan::{Action, Unlock};

    luks.unsupported.clone().map_or(Ok(()), Err)?;
    luks.unknown_options.iter().for_each(|warning| log::warn!("{warning}"));
    let mut header = Header::read(&volume.reader)?;
    for warning in &header.warnings {
        log::warn!("{}: {warning}", volume.name());
    }
    if let Some(number) = luks.key_slot {
        header.keyslots.retain(|keyslot| keyslot.number == number);
    }
    let unlock = Unlock {
        luks: luks.clone(),
        device: volume.path.clone(),
        // cryptsetup knows its mappings by this form.
        uuid: format!("CRYPT-LUKS{}-{}-{}", header.version, header.uuid.replace('-', ""), luks.name),
        size: header.segment.length(volume.reader.size())?,
        header,
    };
    let mut actions = volume.activation();
    // A keyscript gets the path as it is written, which udev would have made.
    let source = luks.source_path().filter(|path| luks.keyscript.is_some() && *path != volume.path);
    actions.extend(source.map(|path| Action::Link { path: path.into(), target: volume.path.clone() }));
    actions.push(Action::Unlock(Box::new(unlock)));
    Ok(Step::new(format!("unlock {}", luks.name), format!("{} is declared as LUKS", volume.name()), actions))
}

impl Disks {
    /// Adds what `unlock` has opened on `parent`, given a reader of its plain bytes.
    #[cfg(feature = "luks")]
    pub fn add_unlocked(
        &mut self,
        parent: Rc<Volume>,
        unlock: &crate::plan::Unlock,
        plain: crate::format::reader::Reader,
    ) {
        use crate::format::table::Table;

        let segment = &unlock.header.segment;
        let sector_size = segment.sector_size.max(parent.sector_size);
        let home = parent.disk.clone();
        let origin =
            super::stack::Origin::Luks { parent, uuid: unlock.uuid.clone(), elastic: segment.size.is_none() };
        let mut volume =
            Volume::new(crate::plan::mapper_path(&unlock.luks.name), &home, plain, sector_size, origin);
        // We map inner partitions by the byte, so a table made for other sectors will do as well.
        let read = |sector_size| Table::read(&volume.reader, sector_size);
        volume.table = read(sector_size)
            .or_else(|error| read(if sector_size == 512 { 4096 } else { 512 }).or(Err(error)));
        if let Some(disk) = self.0.iter_mut().find(|disk| disk.name() == home) {
            disk.add(volume);
        }
    }
}
