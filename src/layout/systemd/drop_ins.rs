//! The files in /run that keep the real system's systemd from doing our work again.

use crate::files::Files;
use crate::format::{fstab, mount_options};
use crate::layout::Root;
use crate::plan::{Action, Composed, MountFlags};
use crate::settings::{Layout, Settings, raspberry_pi};

pub const UNITS: &str = "/run/systemd/system";
/// A unit with this condition is skipped, and counts as a success for those that require it.
const SKIP: &str = "ConditionPathExists=!/run/slotinit";
const FSTAB_FOR_REMOUNTS: &str = "/run/slotinit/fstab";

pub fn actions(
    settings: &Settings,
    root: &Root,
    composed: Option<Composed>,
    tree: &dyn Files,
    settled: &[&str],
) -> Vec<Action> {
    let mut actions = Vec::new();
    let generators = settings.real_system.generators;
    for (name, _) in
        [("root", generators.verify_root), ("usr", generators.verify_usr)].iter().filter(|it| it.1)
    {
        actions.push(stand_in(&format!("systemd-veritysetup@{name}")));
    }
    actions.extend(
        settled.iter().map(|name| stand_in(&format!("systemd-cryptsetup@{}", name.replace('-', "\\x2d")))),
    );
    let is_final = root.slot.is_some() || root.verified.is_some() || settings.root.volatile.is_some();
    if is_final {
        // Debian's scripts take this file to mean that the root has been seen to. systemd knows none.
        actions.push(Action::write("/run/initramfs/fsck-root", ""));
        actions.push(drop_in("systemd-fsck-root", "Unit", SKIP));
    }
    if is_final || composed.is_some() {
        actions.extend(remounts(settings, root, composed, tree));
    }
    if matches!(root.layout, Layout::Ab | Layout::Overlay | Layout::GhafRoot) {
        let mask = |name| Action::Link {
            path: format!("/run/systemd/system-generators/{name}"),
            target: "/dev/null".into(),
        };
        actions.extend(raspberry_pi::GENERATORS.map(mask));
        actions.extend(raspberry_pi::UNITS.map(|name| drop_in(name, "Unit", SKIP)));
        // It would try to write a machine-id that is already stored.
        actions.push(drop_in("systemd-machine-id-commit", "Unit", SKIP));
        // Stopping it makes journald let go of the journal. Only a mount from fstab would stop it.
        actions.push(drop_in("systemd-journal-flush", "Unit", "Conflicts=shutdown.target"));
    }
    actions
}

/// systemd-remount-fs applies the fstab's line for `/`, which may ask for what this `/` refuses.
/// Its `mount` gets a copy in which that line alone differs, so the others can still fail.
fn remounts(settings: &Settings, root: &Root, composed: Option<Composed>, tree: &dyn Files) -> Vec<Action> {
    let is_in_ram =
        root.layout == Layout::Overlay || settings.root.volatile.is_some() || settings.root.is_usr;
    let change = |options: &str| match root.layout {
        _ if let Some(composed) = composed => if composed.is_writable { "rw" } else { "ro" }.into(),
        // The options of the slot's file system mean nothing to an overlay.
        _ if is_in_ram => mount_options::join(mount_options::split(MountFlags::empty(), options).0, ""),
        Layout::Ghaf => options.into(),
        _ => format!("{options},ro"),
    };
    let own = tree.read("/etc/fstab").ok().flatten().unwrap_or_default();
    let service = |line: &str| drop_in("systemd-remount-fs", "Service", line);
    match fstab::with_root_options(&String::from_utf8_lossy(&own), change) {
        Some(copy) => vec![
            Action::write(FSTAB_FOR_REMOUNTS, copy),
            service(&format!("Environment=LIBMOUNT_FSTAB={FSTAB_FOR_REMOUNTS}")),
        ],
        // Without such a line, systemd-gpt-auto-generator may ask for a writable root.
        None => vec![service("Environment=SYSTEMD_REMOUNT_ROOT_RW=0")],
    }
}

fn drop_in(service: &str, section: &str, line: &str) -> Action {
    Action::write(format!("{UNITS}/{service}.service.d/slotinit.conf"), format!("[{section}]\n{line}\n"))
}

/// A generated unit is bound to devices that may have other names here, and a drop-in cannot take a
/// dependency away. A whole unit in /run outranks it.
fn stand_in(service: &str) -> Action {
    let text =
        format!("[Unit]\nDefaultDependencies=no\n{SKIP}\n[Service]\nType=oneshot\nExecStart=/bin/true\n");
    Action::write(format!("{UNITS}/{service}.service"), text)
}
