//! Lines that outlast a reboot in the kernel's pstore, where it has a backend such as ramoops or EFI.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::boot::devices::modprobe;
use crate::plan::MountFlags;
use crate::settings::Settings;
use crate::sys::{self, kmsg, mount};

const TOP: &str = "/sys/fs/pstore";
const BACKEND: &str = "/sys/module/pstore/parameters/backend";
/// It takes messages of user space, with CONFIG_PSTORE_PMSG.
const PMSG: &str = "/dev/pmsg0";
const DUMP_AT_SHUTDOWN: &str = "/sys/module/printk/parameters/always_kmsg_dump";
const RAMOOPS_REASON: &str = "/sys/module/ramoops/parameters/max_reason";
/// `KMSG_DUMP_SHUTDOWN`.
const SHUTDOWN: &str = "4";
/// Comes before each of our lines, among whatever else a record holds.
const TAG: &str = "slotinit-failed-boot\t";
const MAX_RECORD_SIZE: u64 = 1 << 20;

pub fn read() -> Vec<String> {
    let mut lines = Vec::new();
    with_records(|records| {
        let ours = records.iter().flat_map(|(_, text)| text.lines()).filter_map(|line| line.split_once(TAG));
        lines.extend(ours.map(|(_, line)| line.into()));
    });
    lines
}

/// In place of the lines that it has.
pub fn write(lines: &[String], settings: Option<&'static Settings>) {
    if !has_backend() {
        return;
    }
    if let Ok(mut pmsg) = File::options().write(true).open(PMSG) {
        let _ = lines.iter().try_for_each(|line| writeln!(pmsg, "{TAG}{line}"));
        return;
    }
    // Otherwise the way in is the end of the kernel's log, which it can dump as it reboots.
    with_records(remove_our_dumps);
    let _ = fs::write(DUMP_AT_SHUTDOWN, "1");
    let reason = sys::attribute(RAMOOPS_REASON);
    if let Some(settings) = settings.filter(|_| !reason.is_empty() && reason != SHUTDOWN) {
        modprobe::reload(settings, "ramoops", &format!("max_reason={SHUTDOWN}"));
    }
    lines.iter().for_each(|line| drop(kmsg::write(log::Level::Debug, &format!("{TAG}{line}"))));
}

/// A boot loop must not fill the firmware's memory. A dump has several parts, which all start `Shutdown#`.
fn remove_our_dumps(records: &[(String, String)]) {
    if records.iter().any(|(_, text)| text.contains(TAG)) {
        for (path, _) in
            records.iter().filter(|(_, text)| text.starts_with("Shutdown#") || text.starts_with("Emergency#"))
        {
            let _ = fs::remove_file(path);
        }
    }
}

fn has_backend() -> bool {
    !matches!(sys::attribute(BACKEND).as_str(), "" | "(null)")
}

/// Gives `work` each record's path and text. It is mounted only for that time, as the real system mounts its own.
fn with_records(work: impl FnOnce(&[(String, String)])) {
    if !has_backend() || mount::mount("pstore", TOP, "pstore", MountFlags::empty(), "").is_err() {
        return;
    }
    let record = |name| {
        let (path, mut bytes) = (format!("{TOP}/{name}"), Vec::new());
        File::open(&path).and_then(|file| file.take(MAX_RECORD_SIZE).read_to_end(&mut bytes)).ok()?;
        Some((path, String::from_utf8_lossy(&bytes).into()))
    };
    work(&Vec::from_iter(sys::names(TOP).into_iter().filter_map(record)));
    let _ = mount::detach(TOP);
}
