//! From the data partition to its mounted file system: find, grow, format, check, mount, reset.

use std::rc::Rc;

use super::Root;
use crate::error::{Kind, Result};
use crate::files::Files;
use crate::format::superblock::{self, Superblock};
use crate::format::{blank, growth_mark, mount_options};
use crate::plan::{Action, Base, Mount, MountFlags, PROGRAM_DIRECTORIES, Plan, Step};
use crate::settings::{Check, DataDevice, Device, Role, Settings, Slot};
use crate::volume::{Disk, Disks, Volume, growth, slot};

/// ext4 leaves a last block group unused where it would hold little but its own metadata.
const LEAST_GROWTH: u64 = 4 << 20;

/// What a layout calls its data partition, and where it mounts it.
pub struct Convention {
    pub partition: &'static str,
    /// Of the file system, for a disk whose partitions have none.
    pub label: &'static str,
    pub mount_point: &'static str,
}

pub fn find(disks: &Disks, settings: &Settings, root: &Root, convention: &Convention) -> Result<Rc<Volume>> {
    let home = disks.holding(&root.volume)?;
    let found = match &settings.data.device {
        DataDevice::Named(device) => disks.find_from(home, device)?,
        _ => by_convention(home, convention)?,
    };
    let volume = disks.holding(&found)?.opened(found)?;
    if is_part_of_a_slot(home, settings, root, &volume) {
        return Err(error!(Invalid, "{} is part of a slot, and cannot hold the data", volume.name())
            .advice("set data to the data partition"));
    }
    Ok(volume)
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

fn is_part_of_a_slot(home: &Disk, settings: &Settings, root: &Root, volume: &Rc<Volume>) -> bool {
    let parts = Slot::BOTH.into_iter().flat_map(|slot| [(slot, Role::System), (slot, Role::Verity)]);
    let mut parts = parts.filter_map(|(slot, role)| {
        slot::part(home, settings, slot, role).and_then(|part| home.opened(part)).ok()
    });
    Rc::ptr_eq(volume, &root.volume) || parts.any(|part| Rc::ptr_eq(volume, &part))
}

/// Any step that fails here leaves the boot without its data partition.
pub fn plan(
    settings: &Settings,
    volume: &Volume,
    convention: &Convention,
    initramfs: &dyn Files,
) -> Result<Plan> {
    let (name, device) = (volume.name(), || volume.path.clone());
    let why = match &settings.data.device {
        DataDevice::Named(named) => format!("the data setting names the {named}"),
        _ => "it has the layout's label for the data".into(),
    };
    let mut plan = vec![Step::new(format!("open {name}"), why, volume.activation())];
    let found = volume.file_system()?;
    volume.expect_fitting_sectors()?;
    let mut size = volume.reader.size();
    let mut growing = Vec::new();
    if settings.data.grow {
        let planned = growth::plan(volume, &mut growing).map(|grown| size = grown);
        growing.extend(planned.err().map(Action::Refuse));
    }
    let growing =
        (!growing.is_empty()).then(|| Step::new(format!("grow {name}"), "grow = yes", growing).or_warn());

    let is_foreign = found.is_none() && settings.data.fstype.is_some() && has_contents(volume)?;
    let ext4 = found.and_then(|found| found.ext4.as_ref());
    let block_size = match found {
        None if is_foreign => None,
        // Formatted at its present size, so that the mark is still in its place after a power cut.
        None => {
            expect_leave_to_format(settings, volume)?;
            // The kernel makes UBIFS when it mounts an empty volume.
            let formatting = (!volume.is_for_ubifs()).then(|| formatting(volume, convention, initramfs));
            plan.extend(formatting.transpose()?);
            Some(4096)
        }
        Some(found) => {
            let clock =
                ext4.map(|state| Action::AdvanceClock { created: state.created, last_used: state.last_used });
            let why = "a clock that is behind the file system confuses the checker";
            plan.extend(clock.map(|action| Step::new("set the clock", why, vec![action]).or_warn()));
            plan.extend(stale_mark(settings, volume));
            plan.extend(interrupted_growth(volume));
            plan.extend(check(settings, volume, found, initramfs));
            ext4.map(|state| state.block_size)
        }
    };
    plan.extend(growing);
    let used = found.and_then(|found| found.size).unwrap_or(volume.reader.size());
    if let Some(block_size) = block_size.filter(|_| settings.data.grow && size >= used + LEAST_GROWTH) {
        let action = Action::GrowFileSystem { device: device(), block_size };
        plan.push(Step::new("grow the data file system", "grow = yes", vec![action]).or_warn());
    }

    let made = if volume.is_for_ubifs() { superblock::Kind::Ubifs } else { superblock::Kind::Ext4 };
    let foreign = settings.data.fstype.as_deref().filter(|_| is_foreign);
    let fstype = foreign.unwrap_or(found.map_or(made, |found| found.kind).name());
    plan.push(mounting(settings, volume, fstype, ext4.is_none_or(|state| state.has_journal)));

    let reset = Action::Reset { keep: settings.data.reset_keep.clone() };
    plan.push(Step::new("look for a factory reset", "a marker file may ask for one", vec![reset]));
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
    Step::new("mount the data", "it keeps the state", vec![Action::Mount(mount)])
}

/// What an interrupted formatting has left does not count.
fn has_contents(volume: &Volume) -> Result<bool> {
    Ok(!blank::is_marked(&volume.reader) && !blank::is_blank(&volume.reader)?)
}

fn expect_leave_to_format(settings: &Settings, volume: &Volume) -> Result<()> {
    let name = volume.name();
    if has_contents(volume)? {
        return Err(error!(Invalid, "{name} holds no file system that we know, and is not blank")
            .advice("name its type with data_fstype, recover it with e2fsck -b, or wipe it if it holds nothing of value"));
    }
    if !settings.data.format {
        return Err(
            error!(Invalid, "{name} is blank").advice("make a file system on it, or set format = yes")
        );
    }
    Ok(())
}

fn formatting(volume: &Volume, convention: &Convention, initramfs: &dyn Files) -> Result<Step> {
    let (name, device) = (volume.name(), || volume.path.clone());
    let program = packed(initramfs, &["mkfs.ext4", "mke2fs"]).ok_or_else(|| {
        error!(Invalid, "{name} is blank, and the initramfs has no mke2fs")
            .advice("pack it with --add-program /sbin/mke2fs")
    })?;
    let actions = vec![
        Action::Patch { device: device(), patches: vec![blank::mark(&volume.reader)] },
        Action::Format { program, device: device(), label: convention.label.into() },
        Action::Patch { device: device(), patches: vec![blank::unmark(&volume.reader)] },
    ];
    Ok(Step::new(format!("format {name}"), "it is blank, and format = yes", actions))
}

/// Left in place, it would let a later boot format real data that had lost its superblock.
fn stale_mark(settings: &Settings, volume: &Volume) -> Option<Step> {
    (settings.data.format && blank::is_marked(&volume.reader)).then(|| {
        let unmark =
            Action::Patch { device: volume.path.clone(), patches: vec![blank::unmark(&volume.reader)] };
        Step::new(
            format!("finish formatting {}", volume.name()),
            "a power cut left the mark behind",
            vec![unmark],
        )
    })
}

/// Before any check, which would take the half-written descriptors for damage.
fn interrupted_growth(volume: &Volume) -> Option<Step> {
    growth_mark::is_marked(&volume.reader).then(|| {
        let finish = Action::FinishGrowth { device: volume.path.clone() };
        Step::new(format!("finish growing {}", volume.name()), "the power failed as it grew", vec![finish])
    })
}

/// A check, where the superblock or the command line asks for one.
pub fn check(
    settings: &Settings,
    volume: &Volume,
    found: &Superblock,
    initramfs: &dyn Files,
) -> Option<Step> {
    let state = found.ext4.as_ref();
    let (why, kernel_copes) = match (settings.data.check, state) {
        (Check::Skip, _) => return None,
        (Check::Force, _) => ("fsck.mode=force asks for it", false),
        (_, Some(state)) if state.suspect => ("it has errors", false),
        (_, Some(state)) if state.dirty_journal => ("it was not unmounted cleanly", true),
        (_, Some(state)) if state.check_due => ("its periodic check is due", true),
        _ => return None,
    };
    let own = format!("fsck.{}", found.kind.name());
    let Some(program) = packed(initramfs, &[&own, if state.is_some() { "e2fsck" } else { &own }]) else {
        if !kernel_copes {
            log::warn!("{} goes unchecked although {why}: pack {own} with --add-program", volume.name());
        }
        return None;
    };
    let force = settings.data.check == Check::Force;
    let action = Action::Check { program, device: volume.path.clone(), force, repair: settings.data.repair };
    Some(Step::new(format!("check {}", volume.name()), why, vec![action]))
}

fn packed(initramfs: &dyn Files, names: &[&str]) -> Option<String> {
    let mut paths =
        names.iter().flat_map(|name| PROGRAM_DIRECTORIES.map(|directory| format!("{directory}/{name}")));
    paths.find(|path| initramfs.is_program(path))
}
