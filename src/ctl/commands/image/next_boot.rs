//! Making a new entry the next boot, in such a way that the boot can fall back from it.
//!
//! To name it as the default would not do: systemd-boot starts its default even with no tries left. Only the
//! menu's order heeds the counter, so the default must be a pattern that leaves the choice to that order.

use super::plan::{Action, Step};
use super::slots::Slot;
use crate::ctl::read::menu::{Entry, Menu};
use crate::error::Result;

/// Takes in `ghaf_kernel_*`, as a UKI from the factory is named.
const OF_GHAF: &str = "ghaf*";
/// Sorts last, and is still tried and blessed should all before it fail.
const LAST: &str = "+0";

/// The steps that go before `new` is added to `menu`, and the entries that they copy.
pub fn plan(mut menu: Menu, new: &Entry, slots: &[Slot]) -> Result<(Vec<Step>, Vec<Entry>)> {
    let mut choosing = Vec::from_iter(menu.one_shot.take().map(|_| Action::ClearOneShot));
    let boots = |entry: &&Entry| {
        slots.iter().any(|slot| slot.is_whole() && slot.entries.iter().any(|it| it.path == entry.path))
    };
    let fallbacks = Vec::from_iter(menu.entries.iter().filter(boots).cloned());
    let pattern = if fallbacks.iter().all(|entry| entry.matches(OF_GHAF)) { OF_GHAF } else { "*" };
    let is_ordered_by_itself = menu.entries.iter().all(|entry| entry.matches(pattern));
    if menu.default.as_deref().map_or(!is_ordered_by_itself, |default| default != pattern) {
        menu.default = Some(pattern.into());
        choosing.push(Action::SetDefault(pattern));
    }
    let mut steps =
        vec![Step::new("let the menu's order choose", "a fixed default never falls back", choosing)];

    let mut copied = Vec::new();
    menu.entries.push(new.clone());
    while let Some(ahead) = menu.next().filter(|entry| entry.path != new.path).cloned() {
        if ahead.boots.is_none() || ahead.is_text() {
            return Err(error!(
                Invalid,
                "systemd-boot would start {}, and never the update",
                ahead.path.display()
            )
            .advice(
                "remove that entry, or build the update with a sort key and version that come before its own",
            ));
        }
        // One that has not proved itself must not pass for a good one.
        let behind = ahead.with_counter(if ahead.tries().is_some() { "+0-1" } else { LAST });
        let leftover = menu.entries.iter().find(|entry| entry.path == behind.path);
        let mut actions = Vec::from_iter(leftover.map(|entry| Action::Delete(entry.path.clone())));
        actions.extend([
            Action::Copy { from: ahead.path.clone(), to: behind.path.clone() },
            Action::Delete(ahead.path.clone()),
        ]);
        steps.push(Step::new(
            format!("move {} back", ahead.id()),
            "the menu has it before the update",
            actions,
        ));
        menu.entries.retain(|entry| entry.path != ahead.path && entry.path != behind.path);
        menu.entries.push(behind);
        copied.push(ahead);
    }
    Ok((steps, copied))
}
