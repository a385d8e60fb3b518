//! systemd's first boot, for an image that asks for one. It lasts until a boot has been completed.
//!
//! systemd must find the image's own unset machine-id, so ours is not bound on that. It gets ours as an
//! argument instead. Letting it store an id would not do: it cannot sync one under a read-only erofs.

use crate::layout::Mounted;
use crate::layout::systemd::UNITS;
use crate::plan::{Action, Base, FIRST_BOOT};

const SERVICE: &str = "slotinit-first-boot.service";
/// A directory in `common`, from before the machine-id is made until a boot is complete.
const MARK: &str = "first-boot-pending";
/// Nobody is there to answer. An image's own drop-in comes later, and can bring the questions back.
const WITHOUT_QUESTIONS: &str = "[Service]\nExecStart=\nExecStart=systemd-firstboot\n";

/// Whether this boot is one, with its state in `store`. By systemd's rule, an empty file asks for none.
pub fn is_due(Mounted { settings, image, stored, .. }: &Mounted, store: Base) -> bool {
    let is_unset = |id: Option<Vec<u8>>| id.is_none_or(|id| id.trim_ascii_end() == b"uninitialized");
    let init = settings.init.as_deref().unwrap_or("/sbin/init");
    image.read("/etc/machine-id").is_ok_and(is_unset)
        && image.canonical(init).is_ok_and(|program| program.ends_with("/systemd"))
        && (store == Base::Ram
            || stored.follow("/common/etc/machine-id") == Ok(None)
            || stored.is_directory(&format!("/common/{MARK}")))
}

/// `make_id` comes after the mark, so that no power cut leaves an id alone.
pub fn actions(store: Base, make_id: Action) -> Vec<Action> {
    let common = store.at("/common");
    vec![
        Action::Own { at: common.join(MARK), group: 0, mode: 0o755 },
        make_id,
        Action::write(format!("{UNITS}/{SERVICE}"), completion()),
        Action::Link {
            path: format!("{UNITS}/sysinit.target.wants/{SERVICE}"),
            target: format!("../{SERVICE}"),
        },
        Action::write(format!("{UNITS}/systemd-firstboot.service.d/00-slotinit.conf"), WITHOUT_QUESTIONS),
        Action::Bind { from: common, to: Base::Run.at(FIRST_BOOT) },
    ]
}

/// first-boot-complete.target does not wait for the likes of sshd-keygen.
fn completion() -> String {
    format!(
        "[Unit]\nDescription=End the first boot\nDefaultDependencies=no\n\
         After=first-boot-complete.target multi-user.target\nConflicts=shutdown.target\nBefore=shutdown.target\n\
         [Service]\nType=oneshot\nExecStart=sync\nExecStart=rm -rf /run{FIRST_BOOT}/{MARK}\nExecStart=sync\n"
    )
}
