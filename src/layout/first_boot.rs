//! systemd's first boot, for an image that asks for one. It lasts until a boot has been completed.
//!
//! The stored machine-id reads `uninitialized` until then, and systemd itself replaces that.

use crate::files::Files;
use crate::plan::Action;

const UNITS: &str = "/run/systemd/system";
const SERVICE: &str = "slotinit-first-boot.service";
const COMMITTERS: [&str; 2] = ["/usr/bin/systemd-machine-id-setup", "/bin/systemd-machine-id-setup"];

/// systemd's own unit for this needs a writable /etc, and does not wait for the likes of sshd-keygen.
const COMMIT: &str = "\
[Unit]
Description=Store the machine-id, which ends the first boot
DefaultDependencies=no
ConditionFirstBoot=yes
After=first-boot-complete.target multi-user.target
Conflicts=shutdown.target
Before=shutdown.target
[Service]
Type=oneshot
ExecStart=systemd-machine-id-setup --commit
";
/// Nobody is there to answer. An image's own drop-in comes later, and can bring the questions back.
const WITHOUT_QUESTIONS: &str = "[Service]\nExecStart=\nExecStart=systemd-firstboot\n";

/// By systemd's rule, an empty file is no first boot.
pub fn is_wanted(image: &dyn Files) -> bool {
    let is_unset = |id: Option<Vec<u8>>| id.is_none_or(|id| id.trim_ascii_end() == b"uninitialized");
    image.read("/etc/machine-id").is_ok_and(is_unset) && COMMITTERS.iter().any(|path| image.is_program(path))
}

pub fn units() -> [Action; 3] {
    [
        Action::write(format!("{UNITS}/{SERVICE}"), COMMIT),
        Action::Link {
            path: format!("{UNITS}/sysinit.target.wants/{SERVICE}"),
            target: format!("../{SERVICE}"),
        },
        Action::write(format!("{UNITS}/systemd-firstboot.service.d/00-slotinit.conf"), WITHOUT_QUESTIONS),
    ]
}
