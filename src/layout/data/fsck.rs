//! Whether a file system needs a check, and by which program.

use crate::format::superblock::Superblock;
use crate::plan::tools::program_names;
use crate::plan::{Action, Step, StepKind, Tools};
use crate::settings::{Check, Settings};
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
    Some(Step::new(kind, format!("check {}", volume.name()), why, vec![action]))
}
