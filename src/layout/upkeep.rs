//! Checking, making and growing a file system, with the programs that belong to it.

use crate::error::Result;
use crate::format::superblock::{Kind, Superblock};
use crate::format::{blank, growth_mark};
use crate::plan::{Action, Plan, Step, Tools};
use crate::settings::{Check, Settings};
use crate::volume::{Volume, growth};

/// ext4 leaves a last block group unused where it would hold little but its own metadata.
const LEAST_GROWTH: u64 = 4 << 20;

/// A file system's `fsck` or `mkfs`, under each of its names.
pub fn program_names(verb: &str, fstype: &str) -> [String; 2] {
    let own = format!("{verb}.{fstype}");
    match (verb, fstype) {
        ("fsck", "ext2" | "ext3" | "ext4") => [own, "e2fsck".into()],
        (_, "ext2" | "ext3" | "ext4") => [own, "mke2fs".into()],
        _ => [own.clone(), own],
    }
}

/// A check, where the superblock or the command line asks for one.
pub fn check(settings: &Settings, volume: &Volume, found: &Superblock, tools: &Tools) -> Option<Step> {
    let state = found.ext4.as_ref();
    let (why, kernel_copes) = match (settings.data.check, state) {
        (Check::Skip, _) => return None,
        (Check::Force, _) => ("fsck.mode=force asks for it", false),
        (_, Some(state)) if state.suspect => ("it has errors", false),
        (_, Some(state)) if state.dirty_journal => ("it was not unmounted cleanly", true),
        (_, Some(state)) if state.check_due => ("its periodic check is due", true),
        _ => return None,
    };
    let [own, other] = program_names("fsck", found.kind.name());
    let Some(program) = tools.find(&[&own, &other]) else {
        if !kernel_copes {
            let cure = if tools.root.is_some() { "install it in the root, or " } else { "" };
            let name = volume.name();
            log::warn!(
                "{name} goes unchecked although {why}: there is no {own}; {cure}pack it with --add-program"
            );
        }
        return None;
    };
    let action = Action::Check {
        program,
        device: volume.path.clone(),
        force: settings.data.check == Check::Force,
        repair: settings.data.repair,
        has_errors: state.is_some_and(|state| state.suspect),
    };
    Some(Step::new(format!("check {}", volume.name()), why, vec![action]))
}

/// For a volume that is unused. It grows first, so that the file system is laid out for its real size.
pub fn make(settings: &Settings, volume: &Volume, fstype: &str, label: &str, tools: &Tools) -> Result<Plan> {
    let (name, device) = (volume.name(), || volume.path.clone());
    let [own, other] = program_names("mkfs", fstype);
    let program =
        tools.need(&[&own, &other]).map_err(|error| error.about(&format_args!("{name} is blank")))?;
    let mut growing = grow_volume(settings, volume).0;
    if let Some(step) = &mut growing {
        step.actions.insert(0, Action::Patch { device: device(), patches: vec![blank::claim()] });
    }
    let format = Action::Format { program, device: device(), fstype: fstype.into(), label: label.into() };
    let formatting = Step::new(format!("format {name}"), "it is blank, and format = yes", vec![format]);
    Ok(growing.into_iter().chain([formatting]).collect())
}

/// What a power cut has left of a formatting or a growth. It goes before any check, which would take
/// half-written descriptors for damage.
pub fn finish_interrupted(settings: &Settings, volume: &Volume) -> Plan {
    let (name, device, mut plan) = (volume.name(), || volume.path.clone(), Plan::new());
    // Left in place, it would let a later boot format real data that had lost its superblock.
    if settings.data.format && blank::is_marked(&volume.reader) {
        let unmark = Action::Patch { device: device(), patches: vec![blank::unmark(&volume.reader)] };
        plan.push(Step::new(
            format!("finish formatting {name}"),
            "a power cut left the mark behind",
            vec![unmark],
        ));
    }
    if growth_mark::is_marked(&volume.reader) {
        let finish = Action::FinishGrowth { device: device() };
        plan.push(Step::new(format!("finish growing {name}"), "the power failed as it grew", vec![finish]));
    }
    plan
}

/// Extends the volume, and then its file system. `found` is `None` for one that we do not know.
pub fn grow(settings: &Settings, volume: &Volume, found: Option<&Superblock>, tools: &Tools) -> Plan {
    let (growing, size) = grow_volume(settings, volume);
    let used = found.and_then(|found| found.size.or(found.extent)).unwrap_or(volume.reader.size());
    let resizing = (settings.data.grow && size >= used.saturating_add(LEAST_GROWTH)).then(|| {
        let action = resize(volume, found, tools).unwrap_or_else(Action::Refuse);
        Step::new("grow the data file system", "grow = yes", vec![action]).or_warn()
    });
    growing.into_iter().chain(resizing).collect()
}

/// With the volume's size afterwards.
fn grow_volume(settings: &Settings, volume: &Volume) -> (Option<Step>, u64) {
    let (mut actions, mut size) = (Vec::new(), volume.reader.size());
    if settings.data.grow {
        let planned = growth::plan(volume, &mut actions).map(|grown| size = grown);
        actions.extend(planned.err().map(Action::Refuse));
    }
    let name = format!("grow {}", volume.name());
    ((!actions.is_empty()).then(|| Step::new(name, "grow = yes", actions).or_warn()), size)
}

fn resize(volume: &Volume, found: Option<&Superblock>, tools: &Tools) -> Result<Action> {
    let device = volume.path.clone();
    // The kernel grows ext4 by itself, and we can finish that after a power cut.
    if let Some(state) = found.and_then(|found| found.ext4.as_ref()) {
        return Ok(Action::GrowFileSystem { device, block_size: state.block_size });
    }
    let (kind, name) = match found.map(|found| found.kind) {
        Some(kind @ Kind::F2fs) => (kind, "resize.f2fs"),
        Some(kind @ Kind::Btrfs) => (kind, "btrfs"),
        Some(kind @ Kind::Xfs) => (kind, "xfs_growfs"),
        _ => {
            return Err(error!(Unsupported, "{} holds no ext4, f2fs, btrfs or xfs", volume.name())
                .advice("have the real system grow it"));
        }
    };
    Ok(Action::Resize { program: tools.need(&[name])?, device, kind })
}
