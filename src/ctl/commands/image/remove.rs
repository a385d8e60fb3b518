//! The plan for a removal.

use super::device::Device;
use super::plan::{Action, Plan, Step};
use super::role::ROLES;
use super::slots::{self, Slot};
use crate::error::Result;

pub fn plan(device: &Device, revision: &str, hash: Option<&str>) -> Result<Plan> {
    let slots = slots::of(device);
    let slot = find(&slots, revision, hash)?;
    let version = &slot.version;
    if slot.is_busy {
        let how = if slot.is_running { "running" } else { "in use" };
        return Err(error!(Invalid, "version {version} is {how}").advice("boot another version first"));
    }
    if slot.is_whole() && slots.iter().filter(|slot| slot.is_whole()).count() == 1 {
        return Err(
            error!(Invalid, "version {version} is the only one that boots").advice("install another first")
        );
    }
    let (steps, _) = vacate(&slots, slot);
    Ok(Plan::new(steps, format!("version {version} is removed")))
}

fn find<'a>(slots: &'a [Slot], revision: &str, hash: Option<&str>) -> Result<&'a Slot> {
    let installed = || slots.iter().filter(|slot| !slot.is_empty());
    let has_hash = |slot: &Slot, wanted: &str| {
        let own = slot.version.hash.as_deref().unwrap_or_default();
        !wanted.is_empty()
            && own.starts_with(&wanted.to_ascii_lowercase().chars().take(16).collect::<String>())
    };
    let fits = |slot: &&Slot| slot.version.revision == revision && hash.is_none_or(|it| has_hash(slot, it));
    let list =
        |slots: Vec<&Slot>| Vec::from_iter(slots.iter().map(|slot| slot.version.to_string())).join(", ");
    let found = Vec::from_iter(installed().filter(fits));
    match found.as_slice() {
        [slot] => Ok(slot),
        [] => {
            let hash = hash.map(|hash| format!(" with the hash {hash}")).unwrap_or_default();
            Err(error!(Missing, "no version {revision}{hash} is installed")
                .seen(format!("installed: {}", list(installed().collect())))
                .advice("name one of those"))
        }
        _ => Err(error!(Ambiguous, "more than one slot has version {revision}: {}", list(found))
            .advice("choose one with --hash")),
    }
}

/// The steps that make `slot` an empty one, and what it then is.
pub fn vacate(slots: &[Slot], slot: &Slot) -> (Vec<Step>, Slot) {
    if slot.is_empty() {
        return (Vec::new(), slot.clone());
    }
    let mut empty = slots::empty_counterpart(slots, slot);
    let mut renames = Vec::new();
    for role in ROLES.into_iter().filter(|&role| slot.sizes[role].is_some()) {
        empty.sizes[role] = slot.sizes[role];
        renames.push(Action::Rename { from: slot.volume(role), to: empty.volume(role) });
    }
    let steps = vec![
        Step::new(
            format!("take {} off the menu", slot.version),
            "no entry may outlast its volumes",
            slot.entries.iter().map(|entry| Action::Delete(entry.path.clone())).collect(),
        ),
        Step::new("empty its slot", "an empty slot is free for an update", renames),
    ];
    (steps, empty)
}
