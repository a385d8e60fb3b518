//! systemd-boot's entries, and which of them it would start.

use std::cmp::Ordering;
use std::path::PathBuf;

use super::uki::Listing;
use crate::ctl::payload::Version;
use crate::format::modules::matches;
use crate::format::version;

#[derive(Clone, Debug, Default)]
pub struct Menu {
    pub entries: Vec<Entry>,
    /// A pattern, from the firmware's variable or else from loader.conf.
    pub default: Option<String>,
    /// A pattern for the next boot alone.
    pub one_shot: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Entry {
    pub path: PathBuf,
    pub size: u64,
    /// `None` for a file that is not whole, which the menu leaves out.
    pub listing: Option<Listing>,
    pub machine_id: Option<String>,
    pub boots: Option<Version>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tries {
    pub left: u32,
    pub done: u32,
}

impl Entry {
    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Whether it is a file of `loader/entries`, and no UKI.
    pub fn is_text(&self) -> bool {
        self.path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("conf"))
    }

    /// Of `NAME+LEFT-DONE.efi`: `NAME.efi`, and the counter.
    fn counted(&self) -> Option<(String, Tries)> {
        let name = self.name();
        let (stem, ending) = name.rsplit_once('.')?;
        let (stem, counter) = stem.rsplit_once('+')?;
        let (left, done) = counter.split_once('-').unwrap_or((counter, "0"));
        Some((format!("{stem}.{ending}"), Tries { left: left.parse().ok()?, done: done.parse().ok()? }))
    }

    /// Its name without the counter.
    pub fn id(&self) -> String {
        self.counted().map_or_else(|| self.name(), |(id, _)| id)
    }

    /// `None` once it is blessed.
    pub fn tries(&self) -> Option<Tries> {
        self.counted().map(|(_, tries)| tries)
    }

    pub fn with_counter(&self, counter: &str) -> Self {
        let id = self.id();
        let (stem, ending) = id.rsplit_once('.').unwrap_or((&id, ""));
        Self { path: self.path.with_file_name(format!("{stem}{counter}.{ending}")), ..self.clone() }
    }

    /// The menu's order: those with no tries left come last, and the newest of a kind first.
    pub fn compare(&self, other: &Self) -> Ordering {
        let is_spent = |entry: &Self| entry.tries().is_some_and(|tries| tries.left == 0);
        let [ours, theirs] = [self, other].map(|entry| entry.listing.clone().unwrap_or_default());
        let by_keys = match (&ours.sort_key, &theirs.sort_key) {
            (Some(one), Some(another)) => {
                (one, &self.machine_id).cmp(&(another, &other.machine_id)).then_with(|| {
                    version::compare(&theirs.version.unwrap_or_default(), &ours.version.unwrap_or_default())
                })
            }
            (one, another) => one.is_none().cmp(&another.is_none()),
        };
        let by_name = || version::compare(&other.id().to_lowercase(), &self.id().to_lowercase());
        is_spent(self).cmp(&is_spent(other)).then(by_keys).then_with(by_name)
    }

    /// systemd-boot's versions differ on whether the counter is a part of the name.
    pub fn matches(&self, pattern: &str) -> bool {
        [self.id(), self.name()].iter().any(|name| matches(&pattern.to_lowercase(), &name.to_lowercase()))
    }
}

impl Menu {
    /// An entry that a pattern names is started even when it has no tries left.
    pub fn next(&self) -> Option<&Entry> {
        let first = |pattern: &str| {
            let listed =
                self.entries.iter().filter(|entry| entry.listing.is_some() && entry.matches(pattern));
            listed.min_by(|one, other| one.compare(other))
        };
        self.one_shot.iter().chain(&self.default).find_map(|pattern| first(pattern)).or_else(|| first("*"))
    }
}
