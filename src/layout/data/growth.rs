//! Growing the data partition and its file system.

use crate::error::Result;
use crate::format::growth_mark;
use crate::format::superblock::{Kind, Superblock};
use crate::plan::{Action, Plan, Step, StepKind, Tools};
use crate::settings::Settings;
use crate::volume::{Volume, growth};

/// ext4 leaves a last block group unused where it would hold little but its own metadata.
const LEAST_GROWTH: u64 = 4 << 20;

/// Goes before any check, which would take half-written descriptors for damage.
pub fn finish_interrupted(volume: &Volume) -> Option<Step> {
    growth_mark::is_marked(&volume.reader).then(|| {
        let finish = Action::FinishGrowth { device: volume.path.clone() };
        Step::new(
            StepKind::FinishWork,
            format!("finish growing {}", volume.name()),
            "the power failed as it grew",
            vec![finish],
        )
    })
}

/// Extends the volume, and then its file system. `found` is `None` for one that we do not know.
pub fn plan(settings: &Settings, volume: &Volume, found: Option<&Superblock>, tools: &Tools) -> Plan {
    let (growing, size) = grow_volume(settings, volume);
    let used = found.and_then(|found| found.size.or(found.extent)).unwrap_or(volume.reader.size());
    let resizing = (settings.data.grow && size >= used.saturating_add(LEAST_GROWTH)).then(|| {
        let action = resize(volume, found, tools).unwrap_or_else(Action::Refuse);
        Step::new(StepKind::Grow, "grow the data file system", "grow = yes", vec![action])
    });
    growing.into_iter().chain(resizing).collect()
}

/// With the volume's size afterwards.
pub(super) fn grow_volume(settings: &Settings, volume: &Volume) -> (Option<Step>, u64) {
    let (mut actions, mut size) = (Vec::new(), volume.reader.size());
    if settings.data.grow {
        if growth::is_hemmed_in(volume) {
            log::warn!(
                "grow = yes cannot use the rest of the disk: {} is not its last partition",
                volume.name()
            );
        }
        let planned = growth::plan(volume, &mut actions).map(|grown| size = grown);
        actions.extend(planned.err().map(Action::Refuse));
    }
    let name = format!("grow {}", volume.name());
    ((!actions.is_empty()).then(|| Step::new(StepKind::Grow, name, "grow = yes", actions)), size)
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
