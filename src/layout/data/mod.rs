//! From the data partition to its mounted file system: find, grow, format, check, mount, reset.

pub mod fsck;
mod growth;
mod mkfs;
mod recovery;

use std::rc::Rc;

use super::Root;
use crate::error::{Kind, Result};
use crate::format::superblock::Superblock;
use crate::format::{blank, mount_options};
use crate::plan::{Action, Base, Mount, MountFlags, Plan, Step, StepKind, Tools};
use crate::settings::{DataDevice, Device, Role, Settings, Slot};
use crate::volume::{Disk, Disks, Volume, slot};

/// What a layout calls its data partition, and where it mounts it.
pub struct Convention {
    pub partition: &'static str,
    /// Of the file system, for a disk whose partitions have none.
    pub label: &'static str,
    pub mount_point: &'static str,
}

pub fn find(disks: &Disks, settings: &Settings, root: &Root, convention: &Convention) -> Result<Rc<Volume>> {
    let home = disks.holding(&root.volume)?;
    let found = named(disks, home, settings, convention)?;
    let volume = disks.holding(&found)?.opened(found)?;
    if is_part_of_a_slot(home, settings, root, &volume) {
        return Err(error!(Invalid, "{} is part of a slot, and cannot hold the data", volume.name())
            .advice("set data to the data partition"));
    }
    Ok(volume)
}

/// The volume that the settings or the layout name. The data may be inside it.
pub fn named(disks: &Disks, home: &Disk, settings: &Settings, convention: &Convention) -> Result<Rc<Volume>> {
    match &settings.data.device {
        DataDevice::Named(device) => disks.find_from(home, device),
        _ => by_convention(home, convention),
    }
}

fn by_convention(home: &Disk, convention: &Convention) -> Result<Rc<Volume>> {
    let by_label = || home.find(&Device::Label(convention.label.into()));
    match home.find(&Device::PartLabel(convention.partition.into())) {
        Err(missing) if missing.kind() == Kind::Missing => {
            by_label().map_err(|error| if error.kind() == Kind::Missing { missing } else { error })
        }
        // A table inside LUKS may be an MBR, which has no labels to outrank this one with.
        Ok(clear) if !clear.is_encrypted() && home.volumes.iter().any(|volume| volume.is_encrypted()) => {
            Ok(by_label().ok().filter(|volume| volume.is_encrypted()).unwrap_or(clear))
        }
        found => found,
    }
}

pub fn is_part_of_a_slot(home: &Disk, settings: &Settings, root: &Root, volume: &Rc<Volume>) -> bool {
    let parts = Slot::BOTH.into_iter().flat_map(|slot| [(slot, Role::System), (slot, Role::Verity)]);
    let mut parts = parts.filter_map(|(slot, role)| {
        slot::part(home, settings, slot, role).and_then(|part| home.opened(part)).ok()
    });
    Rc::ptr_eq(volume, &root.volume) || parts.any(|part| Rc::ptr_eq(volume, &part))
}

/// Any step that fails here leaves the boot without its data partition.
pub fn plan(settings: &Settings, volume: &Volume, convention: &Convention, tools: &Tools) -> Result<Plan> {
    let name = volume.name();
    let why = match &settings.data.device {
        DataDevice::Named(named) => format!("the data setting names the {named}"),
        _ => "it has the layout's label for the data".into(),
    };
    let mut plan = vec![Step::new(StepKind::OpenData, format!("open {name}"), why, volume.activation())];
    let is_whole =
        |found: &&Superblock| !settings.data.format || !blank::is_unfinished(&volume.reader, &found.uuid);
    let found = volume.file_system()?.filter(is_whole);
    volume.check_sector_size()?;
    let ext4 = found.and_then(|found| found.ext4.as_ref());
    let is_unused = found.is_none() && blank::is_unused(&volume.reader)?;

    let fstype = match (found, settings.data.fstype.as_deref()) {
        (Some(found), _) => {
            let clock =
                ext4.map(|state| Action::AdvanceClock { created: state.created, last_used: state.last_used });
            let why = "a clock that is behind the file system confuses the checker";
            plan.extend(
                clock.map(|action| Step::new(StepKind::SetClock, "set the clock", why, vec![action])),
            );
            plan.extend(mkfs::finish_interrupted(settings, volume));
            plan.extend(growth::finish_interrupted(volume));
            plan.extend(fsck::plan(StepKind::CheckData, settings, volume, found, tools));
            found.kind.name()
        }
        (None, Some(foreign)) if !is_unused && !blank::has_blank_start(&volume.reader)? => foreign,
        (None, wanted) => {
            check_may_format(settings, volume, is_unused)?;
            // The kernel makes UBIFS when it mounts an empty volume.
            if volume.is_for_ubifs() { "ubifs" } else { wanted.unwrap_or("ext4") }
        }
    };
    plan.extend(match is_unused && !volume.is_for_ubifs() {
        true => mkfs::plan(settings, volume, fstype, convention.label, tools)?,
        false => growth::plan(settings, volume, found, tools),
    });
    plan.push(mounting(settings, volume, fstype, ext4.is_none_or(|state| state.has_journal)));

    let reset = Action::Reset { keep: settings.data.reset_keep.clone() };
    plan.push(Step::new(
        StepKind::FactoryReset,
        "look for a factory reset",
        "a marker file may ask for one",
        vec![reset],
    ));
    Ok(plan)
}

fn mounting(settings: &Settings, volume: &Volume, fstype: &str, has_journal: bool) -> Step {
    let defaults = match fstype {
        "ext4" if has_journal => "commit=60,errors=remount-ro",
        "ext4" => "errors=remount-ro",
        _ => "",
    };
    let own = &settings.data.options;
    // One way to keep times rules the others out.
    let times = if own.contains("atime") && !own.contains("diratime") { "" } else { "noatime" };
    let options = format!("{times},lazytime,{defaults},{own}");
    let (flags, options) = mount_options::split(MountFlags::empty(), &options);
    let mount = Mount::new(&volume.path, fstype, Base::Data.top(), flags, &options.join(","));
    Step::new(StepKind::MountData, "mount the data", "it keeps the state", vec![Action::Mount(mount)])
}

fn check_may_format(settings: &Settings, volume: &Volume, is_unused: bool) -> Result<()> {
    let name = volume.name();
    if !is_unused {
        return Err(recovery::not_blank(volume));
    }
    if !settings.data.format {
        return Err(
            error!(Invalid, "{name} is blank").advice("make a file system on it, or set format = yes")
        );
    }
    Ok(())
}
