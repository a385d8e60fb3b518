//! Whether a file system needs a check, and by which program.

use crate::error::{Reason, Result};
use crate::format::superblock::{Kind, Superblock};
use crate::plan::tools::program_names;
use crate::plan::{Action, Base, Fsck, Step, StepKind, Tool, Tools};
use crate::settings::{Check, Repair, Settings};
use crate::volume::Volume;

/// A check, where the superblock or the command line asks for one.
pub fn plan(
    kind: StepKind,
    settings: &Settings,
    volume: &Volume,
    found: &Superblock,
    tools: &Tools,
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
    let name = format!("check {}", volume.name());
    let program = match program(found.kind, tools) {
        Ok(program) => program,
        Err(lack) if state.is_some_and(|state| state.has_errors) => {
            return Some(Step::refused(
                StepKind::NoFsck,
                name,
                why,
                lack.about(why).because(Reason::NotChecked),
            ));
        }
        Err(_) => {
            if !kernel_copes {
                let cure = if tools.root.is_some() { "install it in the root, or " } else { "" };
                let (name, fstype) = (volume.name(), found.kind.name());
                log::warn!(
                    "{name} goes unchecked although {why}: there is no fsck.{fstype}; {cure}pack it with --add-program"
                );
            }
            return None;
        }
    };
    let action = Action::Check(Fsck {
        program,
        device: volume.path.clone(),
        force: settings.data.check == Check::Force,
        repair: settings.data.repair,
        is_suspect: state.is_some_and(|state| state.suspect),
        is_strict: kind == StepKind::CheckData,
    });
    Some(Step::new(kind, name, why, vec![action]))
}

/// For data that the kernel refuses, or cannot empty, although nothing asked for a check. `None` where the
/// settings forbid a repair, or there is no program for one.
pub fn forced(settings: &Settings, volume: &Volume, found: &Superblock, tools: &Tools) -> Option<Step> {
    let repair = match settings.data.repair {
        _ if settings.data.check == Check::Skip => return None,
        Repair::No => return None,
        // These two take -a to mean that a journal's replay is enough.
        Repair::AsNeeded if matches!(found.kind, Kind::F2fs | Kind::Xfs) => Repair::Yes,
        repair => repair,
    };
    let (program, device) = (program(found.kind, tools).ok()?, volume.path.clone());
    let actions = vec![
        Action::Unmount(Base::Data),
        Action::Check(Fsck { program, device, force: true, repair, is_suspect: true, is_strict: true }),
    ];
    Some(Step::new(
        StepKind::CheckData,
        format!("repair {}", volume.name()),
        "the kernel cannot use it",
        actions,
    ))
}

fn program(kind: Kind, tools: &Tools) -> Result<Tool> {
    let [own, other] = program_names("fsck", kind.name());
    // fsck.xfs is a script, which reports errors in the file system where it cannot find this.
    if kind == Kind::Xfs {
        tools.need(&["xfs_repair"])?;
    }
    tools.need(&[&own, &other])
}
