//! Leaving the reason for a failed boot where the next one finds it: on the data, and in pstore.

use std::ffi::CStr;
use std::io::{self, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::pstore;
use crate::boot::root::{stage, tree};
use crate::error::Error;
use crate::format::failed_boots::{FailedBoot, FailedBoots};
use crate::plan::Base;
use crate::settings::Settings;
use crate::sys::directory::Directory;
use crate::sys::{clock, mount};

const DIRECTORY: &CStr = c"slotinit";
const FILE: &CStr = c"failed-boots";
const MAX_FILE_SIZE: u64 = 16 << 10;

/// A panic must find these too.
struct ThisBoot {
    settings: Option<&'static Settings>,
    slot: Option<String>,
    image: Option<String>,
    /// Announced, and not yet recorded.
    error: Option<Error>,
    /// The top of the data, once the hand-over has taken its mount point away.
    data: Option<Directory>,
}

static THIS_BOOT: Mutex<ThisBoot> =
    Mutex::new(ThisBoot { settings: None, slot: None, image: None, error: None, data: None });

fn this_boot() -> MutexGuard<'static, ThisBoot> {
    THIS_BOOT.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn configure(settings: &'static Settings) {
    let mut this = this_boot();
    (this.settings, this.slot) =
        (Some(settings), settings.slots.hint.as_ref().map(|hint| hint.slot.name().into()));
}

pub fn describe_this_boot(slot: Option<&str>, image: Option<&str>) {
    let mut this = this_boot();
    (this.slot, this.image) = (slot.map(String::from), image.map(String::from));
}

/// Logs the earlier failures, and gives them for the status. The data stays within reach until the `exec`.
pub fn report() -> Vec<FailedBoot> {
    let data = mounted_data();
    let stored = read_file(data.as_ref());
    let boots = with_pstores(stored.clone());
    if let Some(data) = &data {
        // pstore soon forgets. Otherwise there is only what a power cut may have left.
        let _ = match boots != stored {
            true => write_file(data, &Vec::from_iter(boots.lines())),
            false => data.enter(DIRECTORY).and_then(|directory| tree::remove(&directory, tree::TEMPORARY)),
        };
    }
    this_boot().data = data;
    for FailedBoot { slot, message, count, .. } in &boots.0 {
        let slot = slot.as_ref().map(|slot| format!(" of slot {slot}")).unwrap_or_default();
        log::info!("failed boots{slot}: {count} with `{}`", message.lines().next().unwrap_or_default());
    }
    boots.0
}

pub fn note_failure(error: &Error) {
    this_boot().error = Some(error.clone());
}

/// Stores the failure that was noted.
pub fn record() {
    let held = this_boot().data.take();
    record_with(held.or_else(mounted_data).as_ref());
}

/// The same, for a boot whose disk is stuck.
pub fn record_in_pstore() {
    record_with(None);
}

fn record_with(data: Option<&Directory>) {
    let mut boots = with_pstores(read_file(data));
    let mut this = this_boot();
    let Some(error) = this.error.take() else { return };
    let boot =
        FailedBoot::new(this.slot.as_deref(), this.image.as_deref(), clock::date(), &error.to_string());
    let settings = this.settings;
    drop(this);
    boots.add(boot);
    let lines = Vec::from_iter(boots.lines());
    // First, since the data may be what is stuck.
    pstore::write(&lines, settings);
    if let Some(Err(cause)) = data.map(|data| write_file(data, &lines)) {
        log::warn!("cannot record the failure on the data: {cause}");
    }
}

fn mounted_data() -> Option<Directory> {
    let top = stage::directory(Base::Data);
    Directory::open(top).ok().filter(|_| mount::is_mounted(top))
}

fn read_file(data: Option<&Directory>) -> FailedBoots {
    let mut bytes = Vec::new();
    if let Some(Ok(file)) = data.map(|data| data.enter(DIRECTORY)?.read(FILE)) {
        let _ = file.take(MAX_FILE_SIZE).read_to_end(&mut bytes);
    }
    let mut boots = FailedBoots::default();
    boots.read(String::from_utf8_lossy(&bytes).lines());
    boots
}

fn with_pstores(mut boots: FailedBoots) -> FailedBoots {
    boots.read(pstore::read().iter().map(String::as_str));
    boots
}

fn write_file(data: &Directory, lines: &[String]) -> io::Result<()> {
    data.make(DIRECTORY, 0o700)?;
    tree::write_file(&data.enter(DIRECTORY)?, FILE, &(lines.join("\n") + "\n"), 0o600)
}
