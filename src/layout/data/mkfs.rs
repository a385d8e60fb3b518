//! Making a file system on the data partition.

use super::growth::grow_volume;
use crate::error::Result;
use crate::format::blank;
use crate::format::superblock::Superblock;
use crate::plan::{Action, Plan, Step, StepKind, Tools};
use crate::settings::Settings;
use crate::volume::Volume;

/// For a volume that is unused. It grows first, so that the file system is laid out for its real size.
pub fn plan(
    settings: &Settings,
    volume: &Volume,
    fstype: &str,
    label: &str,
    uuid: Option<&str>,
    tools: &Tools,
) -> Result<Plan> {
    let (name, device) = (volume.name(), || volume.path.clone());
    let program =
        tools.need_for("mkfs", fstype).map_err(|error| error.about(format_args!("{name} is blank")))?;
    let mut growing = grow_volume(settings, volume).0;
    if let Some(step) = &mut growing {
        step.actions.insert(0, Action::Patch { device: device(), patches: vec![blank::claim()] });
    }
    let format = Action::Format {
        program,
        device: device(),
        fstype: fstype.into(),
        label: label.into(),
        uuid: uuid.map(String::from),
    };
    let formatting =
        Step::new(StepKind::Format, format!("format {name}"), "it is blank, and format = yes", vec![format]);
    Ok(growing.into_iter().chain([formatting]).collect())
}

/// Replaces the file system that is `found` by an empty one with its label and UUID.
pub fn again(volume: &Volume, found: &Superblock, why: &str, tools: &Tools) -> Result<Step> {
    let format = Action::Format {
        program: tools.need_for("mkfs", found.kind.name())?,
        device: volume.path.clone(),
        fstype: found.kind.name().into(),
        label: found.label.clone(),
        uuid: Some(found.uuid.clone()),
    };
    Ok(Step::new(StepKind::Format, format!("format {}", volume.name()), why, vec![format]))
}

/// Left in place, the mark would let a later boot format real data that had lost its superblock.
pub fn finish_interrupted(volume: &Volume) -> Option<Step> {
    blank::is_marked(&volume.reader).then(|| {
        let unmark =
            Action::Patch { device: volume.path.clone(), patches: vec![blank::unmark(&volume.reader)] };
        Step::new(
            StepKind::FinishWork,
            format!("finish formatting {}", volume.name()),
            "a power cut left the mark behind",
            vec![unmark],
        )
    })
}
