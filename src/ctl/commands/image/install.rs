//! The plan for an install. The UKI comes last, so a version that has one is whole.

use super::device::{Device, GROUP};
use super::plan::{Action, Plan, Step};
use super::role::{Pair, ROLES, Role};
use super::slots::{self, Slot, State};
use super::{next_boot, remove};
use crate::ctl::host::output::size;
use crate::ctl::loaders::systemd_boot::menu::Entry;
use crate::ctl::payload::{self, Manifest, Version, digest, store};
use crate::error::{Error, Result};

const THREE_TRIES: &str = "+3";

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub validate: bool,
    pub replace_fallback: bool,
}

/// What the plan needs to know of a payload.
#[derive(Clone)]
pub struct Update {
    pub system: Option<String>,
    pub version: Version,
    /// Of its root and its tree.
    pub sizes: Pair<u64>,
    /// As the menu will have it, but for its place.
    pub entry: Entry,
    /// Whether its UKI is on the device already, byte for byte.
    pub is_on_the_menu: bool,
}

impl Update {
    pub fn of(manifest: &Manifest, device: &Device) -> Result<Self> {
        let (version, image) = (manifest.names(), payload::uki::open(manifest)?);
        let listing = payload::uki::listing(manifest, &image)?;
        let is_ours = |entry: &Entry| {
            entry.boots.as_ref() == Some(&version)
                && digest::of_file(&entry.path).is_ok_and(|(sha256, _)| sha256 == manifest.kernel.sha256)
        };
        Ok(Self {
            system: manifest.system.clone().or_else(|| payload::uki::system_of(&image)),
            sizes: store::sizes(manifest).map(Pair).map_err(|error| error.or_advice(payload::FETCH_AGAIN))?,
            is_on_the_menu: device.menu.entries.iter().any(is_ours),
            entry: Entry {
                path: Default::default(),
                size: image.size(),
                listing: Ok(listing),
                boots: Some(version.clone()),
            },
            version,
        })
    }
}

pub fn plan(device: &Device, update: &Update, options: Options) -> Result<Plan> {
    let (version, slots) = (&update.version, slots::of(device));
    if let Some(system) = update.system.as_ref().filter(|system| **system != device.system) {
        return Err(error!(Invalid, "the update is for {system}, but this device is {}", device.system)
            .advice("install the update that was built for it"));
    }
    let own = slots.iter().find(|slot| slot.version == *version);
    if let Some(own) = own.filter(|own| update.is_on_the_menu && own.has_both_volumes()) {
        let hint =
            if own.state() == State::Failed { ", and has failed: remove it to try it again" } else { "" };
        return Ok(Plan::new(Vec::new(), format!("version {version} is installed already{hint}")));
    }
    if device.esp.is_read_only {
        return Err(error!(Invalid, "{} is mounted read-only", device.esp.path.display())
            .advice("remount it writable; if the kernel has logged a FAT error, first run fsck.vfat"));
    }
    let installer = Installer { device, slots: &slots, update, options };
    let steps = match own {
        Some(own) if own.is_busy => installer.restore_uki(own),
        Some(own) => installer.fill(own),
        None => installer.fill_the_best(),
    };
    Ok(Plan::new(steps?, format!("version {version} is the next boot, with three tries")))
}

struct Installer<'a> {
    device: &'a Device,
    slots: &'a [Slot],
    update: &'a Update,
    options: Options,
}

impl Installer<'_> {
    /// Tries the slots from the least worth keeping on. A new one comes before the last good one.
    fn fill_the_best(&self) -> Result<Vec<Step>> {
        let mut spare = Vec::from_iter(self.slots.iter().filter(|slot| !slot.is_busy));
        // A lone empty volume may be the other half of a slot, which then takes it along.
        spare.sort_by_key(|slot| {
            (
                slot.state().max(State::HalfInstalled),
                slot.is_empty() && !slot.has_both_volumes(),
                slot.state(),
            )
        });
        let (fallback, others): (Vec<&Slot>, Vec<&Slot>) =
            spare.into_iter().partition(|slot| self.is_fallback(slot));
        let new = slots::empty_counterpart(self.slots, &Slot::new(self.update.version.clone()));
        let new = Some(&new).filter(|slot| slot.sizes == Pair([None; 2]));
        let mut refusal = error!(Missing, "no slot is free");
        for slot in others.into_iter().chain(new).chain(fallback) {
            match self.fill(slot) {
                Err(error) => refusal = error,
                steps => return steps,
            }
        }
        Err(refusal)
    }

    /// Whether no other is known to boot, should the running version come to harm.
    fn is_fallback(&self, slot: &Slot) -> bool {
        let is_spare_and_good = |slot: &&Slot| !slot.is_running && slot.state() == State::Good;
        is_spare_and_good(&slot) && self.slots.iter().filter(is_spare_and_good).count() == 1
    }

    fn fill(&self, slot: &Slot) -> Result<Vec<Step>> {
        let (vacating, empty) = remove::vacate(self.slots, slot);
        let (making_room, entering) = (self.make_room(&empty)?, self.enter(slot)?);
        if self.is_fallback(slot) && !self.options.replace_fallback {
            return Err(self.loss_of(slot));
        }
        let (volumes, named) = (ROLES.map(|role| empty.volume(role)), Slot::new(self.update.version.clone()));
        let write =
            |role: Role| Action::Write { role, volume: empty.volume(role), size: self.update.sizes[role] };
        let rename = |role| Action::Rename { from: empty.volume(role), to: named.volume(role) };
        let writing = vec![Action::Activate(volumes.clone()), write(Role::Root), write(Role::Verity)];

        let mut steps = Vec::from_iter(self.check_first(slot));
        steps.extend(vacating);
        steps.extend([
            making_room,
            Step::new("write the root and its tree", "their slot is empty", writing),
            Step::new(
                "read them back",
                "only what has the root hash gets a name",
                vec![Action::ReadBack(volumes.clone())],
            ),
            Step::new("name the volumes", "the UKI finds them by their names", ROLES.map(rename).into()),
        ]);
        steps.extend(entering);
        Ok(steps)
    }

    fn loss_of(&self, slot: &Slot) -> Error {
        let why = match slot.version == self.update.version {
            true => "it is installed with another UKI".into(),
            false => {
                let new = slots::empty_counterpart(self.slots, &Slot::new(self.update.version.clone()));
                let refusal = self.make_room(&new).and_then(|_| self.enter(&new)).err();
                refusal.map_or_else(String::new, |error| error.cause().to_owned())
            }
        };
        error!(
            Invalid,
            "this would replace version {}, the only good one besides the running one", slot.version
        )
        .seen(why)
        .advice("allow that with --replace-fallback")
    }

    fn check_first(&self, slot: &Slot) -> Option<Step> {
        let why = match slot.state() {
            _ if self.options.validate => "--validate asks for it".into(),
            State::Empty | State::HalfInstalled => return None,
            _ => format!("a bad one must not cost version {}", slot.version),
        };
        Some(Step::new("check the update", why, vec![Action::CheckPayload]))
    }

    fn make_room(&self, empty: &Slot) -> Result<Step> {
        let (group, mut actions, mut needed) = (&self.device.group, Vec::new(), 0);
        for role in ROLES {
            let (volume, size) = (empty.volume(role), self.update.sizes[role].next_multiple_of(group.extent));
            needed += size.saturating_sub(empty.sizes[role].unwrap_or(0));
            match empty.sizes[role] {
                None => actions.push(Action::Create { volume, size }),
                Some(present) if present < size => actions.push(Action::Extend { volume, size }),
                Some(_) => {}
            }
        }
        if needed > group.free {
            return Err(error!(
                Invalid,
                "the group {GROUP} has {} free, and the update needs {} more",
                size(group.free),
                size(needed)
            )
            .advice("extend the group, or shrink another of its volumes"));
        }
        Ok(Step::new("make room", "the volumes must hold the update", actions))
    }

    /// The running version's volumes are right, or it would not run.
    fn restore_uki(&self, own: &Slot) -> Result<Vec<Step>> {
        if own.entry().is_some() || !own.is_running {
            return Err(error!(
                Invalid,
                "version {} is in use, and its UKI is not this update's", own.version
            )
            .advice("build the update with a new version"));
        }
        let leftovers = own.entries.iter().map(|entry| Action::Delete(entry.path.clone())).collect();
        let mut steps = vec![Step::new("delete its broken UKI", "it is not whole", leftovers)];
        steps.extend(self.enter(own)?);
        Ok(steps)
    }

    /// The steps on the ESP, once the entries of `replaced` are gone.
    fn enter(&self, replaced: &Slot) -> Result<Vec<Step>> {
        let (esp, mut menu) = (&self.device.esp, self.device.menu.clone());
        let on_disk = |entry: &Entry| entry.size.next_multiple_of(esp.cluster.max(1));
        menu.entries.retain(|entry| replaced.entries.iter().all(|gone| gone.path != entry.path));
        let path = esp.path.join("EFI/Linux").join(self.update.version.uki_name(THREE_TRIES));
        let entry = Entry { path: path.clone(), ..self.update.entry.clone() };
        let (mut steps, copied) = next_boot::plan(menu, &entry, self.slots)?;

        let freed = replaced.entries.iter().filter(|entry| entry.path.starts_with(&esp.path)).map(on_disk);
        let free = esp.free + freed.sum::<u64>();
        // The directory may need a cluster too, and so may an entry for the fallback and its two directories.
        let adds_entry =
            steps.iter().flat_map(|step| &step.actions).any(|it| matches!(it, Action::AddEntry { .. }));
        let needed = copied.iter().chain([&entry]).map(on_disk).max().unwrap_or(0)
            + esp.cluster * if adds_entry { 4 } else { 1 };
        if needed > free && !self.deletes_a_half_written_file(replaced, &steps) {
            return Err(error!(
                Invalid,
                "{} has {} free, and the UKI needs {}",
                esp.path.display(),
                size(free),
                size(needed)
            )
            .advice("remove a version; after a power cut, fsck.vfat may find lost room"));
        }
        steps.push(Step::new(
            "install the UKI",
            "after three failed tries, the boot falls back",
            vec![Action::AddUki(path)],
        ));
        Ok(steps)
    }

    /// Such a file holds all the room that was reserved for it, which its size does not tell.
    fn deletes_a_half_written_file(&self, replaced: &Slot, steps: &[Step]) -> bool {
        let is_deleted = |entry: &&Entry| {
            let mut actions = steps.iter().flat_map(|step| &step.actions);
            actions.any(|action| matches!(action, Action::Delete(path) if *path == entry.path))
        };
        let deleted = self.device.menu.entries.iter().filter(is_deleted);
        deleted.chain(&replaced.entries).any(|entry| !entry.is_text() && !entry.is_listed())
    }
}
