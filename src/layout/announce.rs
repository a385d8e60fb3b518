//! What the real system must be told, so that it finds our devices and leaves our work alone.

use std::rc::Rc;

use super::{Root, ab};
use crate::plan::{Action, Plan, Step};
use crate::settings::{Layout, Role, Settings};
use crate::volume::{Disk, Volume, slot};

const BY_SLOT: &str = "disk/by-slot";
const UNITS: &str = "/run/systemd/system";
/// A unit with this condition is skipped, and counts as a success for those that require it.
const SKIP: &str = "ConditionPathExists=!/run/slotinit";
/// A stock Raspberry Pi image would mount /var and the shared paths again, and from slot a.
const STOCK_GENERATORS: [&str; 2] = ["slot-perst-generator", "slot-shared-generator"];
/// The last would try to write a machine-id that is already stored.
const REDUNDANT_UNITS: [&str; 3] = ["machine-id-sync", "persistent-shared-init", "systemd-machine-id-commit"];

/// A device that the real system knows by its purpose.
pub struct Named {
    /// Its key in the status, if it has one.
    pub key: Option<&'static str>,
    /// Below /dev/disk/by-slot.
    pub link: String,
    pub volume: Rc<Volume>,
}

pub fn devices(settings: &Settings, root: &Root, disk: &Disk, data: Option<&Rc<Volume>>) -> Vec<Named> {
    let mut named = Vec::new();
    let mut add = |key, link: &str, volume: Option<Rc<Volume>>| {
        named.extend(volume.map(|volume| Named { key, link: link.into(), volume }));
    };
    if let Some(active) = root.slot {
        let part =
            |slot, role| slot::part(disk, settings, slot, role).and_then(|part| disk.opened(part)).ok();
        add(None, "active/system", Some(root.volume.clone()));
        add(Some("boot"), "active/boot", part(active, Role::Boot));
        add(None, "active/verity", part(active, Role::Verity));
        add(Some("other_system"), "other/system", part(active.other(), Role::System));
        add(Some("other_boot"), "other/boot", part(active.other(), Role::Boot));
        add(Some("other_verity"), "other/verity", part(active.other(), Role::Verity));
        add(Some("bootconfig"), "bootconfig", disk.find(&ab::bootconfig()).ok());
    }
    add(Some("data"), "persistent", data.cloned());
    for luks in &settings.luks {
        if let crate::settings::Device::BySlot(link) = &luks.device {
            add(None, link, disk.find(&luks.device).ok());
        }
    }
    named
}

/// `settled` names the LUKS mappings that systemd must not try to open.
pub fn plan(settings: &Settings, root: &Root, named: &[Named], settled: &[&str]) -> Plan {
    let mut plan = Plan::new();
    let mut links = Vec::new();
    let mut rules = String::new();
    for Named { link, volume, .. } in named.iter().filter(|named| is_plain_word(&named.link)) {
        let why = "the updater writes to it";
        plan.push(Step::new(format!("open {}", volume.name()), why, volume.activation()).or_warn());
        links.push(Action::Link { path: format!("/dev/{BY_SLOT}/{link}"), target: volume.path.clone() });
        let test = if volume.mapping_name().is_some() { "ATTR{dm/name}" } else { "KERNEL" };
        // The priority also makes by-label and by-uuid links prefer the boot disk to a clone of it.
        rules += &format!(
            "SUBSYSTEM==\"block\", {test}==\"{}\", SYMLINK+=\"{BY_SLOT}/{link}\", OPTIONS+=\"link_priority=50\"\n",
            volume.name()
        );
    }
    if !links.is_empty() {
        links.push(Action::write("/run/udev/rules.d/90-slotinit.rules", rules));
        plan.push(Step::new("link the slots", "the image finds its devices there", links).or_warn());
    }

    let actions = for_systemd(settings, root, settled);
    if !actions.is_empty() {
        plan.push(Step::new("brief systemd", "it must not do our work again", actions).or_warn());
    }
    plan
}

/// A link's name goes into a udev rule as it is.
fn is_plain_word(link: &str) -> bool {
    link.chars().all(|c| c.is_ascii_alphanumeric() || "/_-".contains(c))
}

fn drop_in(service: &str, section: &str, line: &str) -> Action {
    Action::write(format!("{UNITS}/{service}.service.d/slotinit.conf"), format!("[{section}]\n{line}\n"))
}

fn for_systemd(settings: &Settings, root: &Root, settled: &[&str]) -> Vec<Action> {
    // A generated unit is bound to devices that may have other names here, and a drop-in cannot
    // take a dependency away. A whole unit in /run outranks it.
    let stand_in = |unit: String| {
        let text =
            format!("[Unit]\nDefaultDependencies=no\n{SKIP}\n[Service]\nType=oneshot\nExecStart=/bin/true\n");
        Action::write(format!("{UNITS}/{unit}.service"), text)
    };
    let mut actions = Vec::new();
    actions.extend(settings.systemd_sees_roothash.then(|| stand_in("systemd-veritysetup@root".into())));
    actions.extend(
        settled.iter().map(|name| stand_in(format!("systemd-cryptsetup@{}", name.replace('-', "\\x2d")))),
    );
    if root.slot.is_some() || root.verified.is_some() {
        // systemd-fsck-root takes this to mean that the root has been seen to.
        actions.push(Action::write("/run/initramfs/fsck-root", ""));
        // An fstab line for / without `ro` asks for what the device refuses. Its other lines still count.
        actions.push(drop_in("systemd-remount-fs", "Service", "SuccessExitStatus=1"));
    }
    if matches!(root.layout, Layout::Ab | Layout::Overlay) {
        let mask = |name| Action::Link {
            path: format!("/run/systemd/system-generators/{name}"),
            target: "/dev/null".into(),
        };
        actions.extend(STOCK_GENERATORS.map(mask));
        actions.extend(REDUNDANT_UNITS.map(|name| drop_in(name, "Unit", SKIP)));
        // Stopping it makes journald let go of the journal. Only a mount from fstab would stop it.
        actions.push(drop_in("systemd-journal-flush", "Unit", "Conflicts=shutdown.target"));
    }
    actions
}
