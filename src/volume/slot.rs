//! The slots of one disk, and which of them is to boot.

use std::rc::Rc;

use super::disk::Disk;
use super::firmware::Firmware;
use super::stack::{Origin, Volume};
use crate::error::{Error, Kind, Result};
use crate::settings::{Device, Hint, Layout, Purpose, Role, SLOT_MAP, Settings, Slot};

/// The root's volume, and how it was chosen.
pub struct Choice {
    pub volume: Rc<Volume>,
    pub slot: Option<Slot>,
    pub why: String,
}

/// What a label such as `system_a`, `system-a` or `systema` says.
pub fn labelled(volume: &Volume) -> Option<(Slot, Role)> {
    of_label(volume.label()?)
}

pub fn of_label(label: &str) -> Option<(Slot, Role)> {
    let role =
        [Role::System, Role::Boot, Role::Verity].into_iter().find(|role| label.starts_with(role.name()))?;
    let suffix = label.strip_prefix(role.name())?;
    let letter = suffix.strip_prefix(['_', '-']).unwrap_or(suffix);
    Slot::BOTH.into_iter().find(|slot| slot.name() == letter).map(|slot| (slot, role))
}

/// One of a slot's partitions: as the config says, else by its label, else as slot.map says.
pub fn part(disk: &Disk, settings: &Settings, slot: Slot, role: Role) -> Result<Rc<Volume>> {
    if let Some(device) = settings.slots.configured(slot, role) {
        return disk.find(device);
    }
    let by_label: Vec<_> =
        disk.volumes.iter().filter(|volume| labelled(volume) == Some((slot, role))).collect();
    match settings.slots.mapped(slot, role) {
        Some(device) if by_label.is_empty() => disk.find(device),
        _ => disk.only(by_label, &Device::PartLabel(format!("{}_{slot}", role.name()))),
    }
}

/// The volume that holds a slot's root.
pub fn system(disk: &Disk, settings: &Settings, slot: Slot) -> Result<Rc<Volume>> {
    disk.opened(part(disk, settings, slot, Role::System)?)
}

/// A line for each part of a slot that the config names, and that this disk lacks.
pub fn missing_parts(disk: &Disk, settings: &Settings) -> Vec<String> {
    let line = |slot: Slot, role: Role| {
        let device =
            settings.slots.configured(slot, role).filter(|device| disk.matching(device).is_empty())?;
        Some(format!("{slot}.{} names the {device}, which is not on {}", role.name(), disk.name()))
    };
    let roles = [Role::System, Role::Boot, Role::Verity];
    Slot::BOTH
        .into_iter()
        .flat_map(|slot| roles.into_iter().filter_map(move |role| line(slot, role)))
        .collect()
}

/// For a volume that no slot owns, which a slip in the config would explain.
fn describe_slots(disk: &Disk, settings: &Settings, error: Error) -> Error {
    missing_parts(disk, settings).into_iter().fold(disk.describe(error), Error::seen)
}

/// The slot that has `volume` in this role.
fn owner(disk: &Disk, settings: &Settings, volume: &Rc<Volume>, role: Role) -> Option<Slot> {
    let owns = |&slot: &Slot| match part(disk, settings, slot, role) {
        Ok(found) => Rc::ptr_eq(&found, volume),
        Err(error) => error.kind() == Kind::Ambiguous && labelled(volume) == Some((slot, role)),
    };
    Slot::BOTH.into_iter().find(owns).or_else(|| match &volume.origin {
        Origin::Luks { parent, .. } => owner(disk, settings, parent, role),
        _ => None,
    })
}

/// Fails where nothing could say what to boot, so that no time is spent waiting for a disk.
pub fn check_has_hint(settings: &Settings, firmware: &Firmware) -> Result<()> {
    let has_hint = named_root(settings).is_some()
        || settings.slots.hint.is_some()
        || settings.verity.root_hash.is_some()
        || firmware.boot_partition().is_some();
    if has_hint { Ok(()) } else { Err(no_hint(settings)) }
}

fn no_hint(settings: &Settings) -> Error {
    settings.slots.stray_bootname.clone().unwrap_or_else(|| {
        error!(Invalid, "nothing says which slot to boot")
            .seen("neither the command line nor the firmware names a slot or a root")
            .advice("pass slotinit.slot=a or b, rauc.slot=, or root=")
    })
}

pub fn named_root(settings: &Settings) -> Option<&Device> {
    settings.verity.data_device.as_ref().or(settings.root.device.as_ref())
}

/// Finds the root on one disk: by name, else by the slot that the command line names, else by the
/// PARTUUID that the root hash implies, else beside the partition that the firmware booted.
pub fn choose(disk: &Disk, settings: &Settings, firmware: &Firmware) -> Result<Choice> {
    let of_slot = |Hint { slot, source }: Hint| {
        let volume = system(disk, settings, slot)?;
        Ok(Choice { volume, slot: Some(slot), why: format!("{source} names slot {slot}") })
    };
    let implied = settings.verity.implied_data_device();
    let choice = match (named_root(settings), &settings.slots.hint, firmware.boot_partition(), implied) {
        (Some(device), ..) => {
            by_device(disk, settings, device, if settings.root.is_usr { "mount.usr=" } else { "root=" })
        }
        (_, Some(hint), ..) => of_slot(hint.clone()),
        (_, _, booted, Some(device)) if booted.is_none() || !disk.matching(&device).is_empty() => {
            by_device(disk, settings, &device, if settings.root.is_usr { "usrhash=" } else { "roothash=" })
                .map_err(|error| {
                    error.advice("the root hash implies that PARTUUID; otherwise name a slot, or root=")
                })
        }
        (_, _, Some(_), _) if is_left_to_discovery(disk, settings, firmware) => {
            by_device(disk, settings, &Device::Discoverable(Purpose::Root), "its type")
        }
        (_, _, Some(booted), _) => by_firmware(disk, settings, &booted).and_then(of_slot),
        _ => Err(no_hint(settings)),
    }?;
    match &settings.slots.stray_bootname {
        Some(stray) if choice.slot.is_some() => Err(stray.clone()),
        _ => Ok(choice),
    }
}

/// As for systemd, under EFI a disk needs no `root=`. But one with slots must be told which.
fn is_left_to_discovery(disk: &Disk, settings: &Settings, firmware: &Firmware) -> bool {
    firmware.loader_partuuid.is_some()
        && settings.is_enabled("systemd.gpt_auto") == Ok(true)
        && Slot::BOTH.into_iter().all(|slot| part(disk, settings, slot, Role::System).is_err())
        && !disk.matching(&Device::Discoverable(Purpose::Root)).is_empty()
}

fn by_device(disk: &Disk, settings: &Settings, device: &Device, source: &str) -> Result<Choice> {
    let volume = disk.opened(disk.find(device)?)?;
    let name = volume.name();
    let why = format!("{source} names the {device}");
    let Some(slot) = owner(disk, settings, &volume, Role::System) else {
        let needs_slot =
            settings.root.must_be_slot || matches!(settings.layout, Some(Layout::Ab | Layout::Overlay));
        let hinted =
            settings.slots.hint.as_ref().filter(|hint| part(disk, settings, hint.slot, Role::System).is_ok());
        return match hinted {
            Some(hint) => {
                Err(error!(Ambiguous, "{} names slot {}, but {source} names {name}", hint.source, hint.slot)
                    .advice("make the boot loader pass one or the other"))
            }
            None if needs_slot => Err(describe_slots(
                disk,
                settings,
                error!(Invalid, "{source} names {name}, which is neither slot"),
            )
            .advice("label it system_a or system_b, or set a.system and b.system in the config")),
            None => Ok(Choice { volume, slot: None, why }),
        };
    };
    Hint::agree(settings.slots.hint.clone(), Hint { slot, source: format!("{source}{name}") })?;
    Ok(Choice { volume, slot: Some(slot), why })
}

fn by_firmware(disk: &Disk, settings: &Settings, booted: &Device) -> Result<Hint> {
    let volume = disk.find(booted)?;
    let source = format!("the firmware's boot partition {}", volume.name());
    let slot = owner(disk, settings, &volume, Role::Boot).ok_or_else(|| {
        // Missing rather than invalid: with no firmware's word on the disk, another may be the one.
        describe_slots(disk, settings, error!(Missing, "no slot owns {source}"))
            .advice(format!("label it boot_a or boot_b, list it in {SLOT_MAP}, or pass slotinit.slot="))
    })?;
    Ok(Hint { slot, source })
}
