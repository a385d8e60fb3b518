//! Devices as they appear: their drivers are loaded, and the disks among them are passed on.

use std::time::Duration;

use super::controllers;
use super::loader::Loader;
use crate::boot::process::watchdog;
use crate::error::{Context, Error, Result};
use crate::format::reader::Reader;
use crate::sys::clock::Deadline;
use crate::sys::uevent::{Event, Socket};
use crate::sys::{self, block, clock};
use crate::volume::BlockDevice;

/// Most disks are there well within this. After it, someone watching deserves to know.
const SILENT_WAIT: Duration = Duration::from_secs(2);
/// Seconds. A card must be ready within one.
const LINGER: u32 = 2;
/// Never a boot disk: memory, our own mappings, optical and floppy drives.
const NOT_DISKS: [&str; 7] = ["loop", "ram", "zram", "dm-", "nbd", "sr", "fd"];

pub struct Monitor {
    events: Socket,
    /// The aliases of devices that have no driver yet.
    wanted: Vec<String>,
    /// Each disk that has been announced, and whether it could be read.
    seen: Vec<(String, bool)>,
    /// Time spent on keys and checks does not count against the timeout.
    waited: Duration,
    announced: Option<String>,
    lingering: Option<Deadline>,
}

impl Monitor {
    /// Listens first and looks second, so that no device falls between the two.
    pub fn new(loader: &Loader) -> Result<Self> {
        let events = Socket::open().context("cannot listen for devices");
        let events = events.map_err(|error| error.advice("build the kernel with CONFIG_NET"))?;
        let mut hardware = Self {
            events,
            wanted: Vec::new(),
            seen: Vec::new(),
            waited: Duration::ZERO,
            announced: None,
            lingering: None,
        };
        hardware.look_at_present_devices(loader);
        Ok(hardware)
    }

    fn look_at_present_devices(&mut self, loader: &Loader) {
        if loader.has_modules() {
            self.wanted.extend(controllers::unbound().iter().map(|(_, alias)| alias.clone()));
            loader.start(&self.wanted);
        }
        // The kernel holds this event back while it is still reading the disk's partitions, and
        // then sends its own. So a disk that we hear of is a disk that is ready.
        for name in controllers::names("/sys/block").iter().filter(|name| is_disk(name)) {
            let _ = std::fs::write(format!("/sys/block/{name}/uevent"), "add");
        }
    }

    /// Returns when every device in sight has its driver, so that twin disks are seen together.
    pub fn new_disks(&mut self, loader: &Loader) -> Vec<BlockDevice> {
        let mut disks = Vec::new();
        loop {
            match self.events.next() {
                Ok(Some(event)) => disks.extend(self.take(&event)),
                Ok(None) if self.wanted.is_empty() => return disks,
                Ok(None) => loader.load(&std::mem::take(&mut self.wanted)),
                Err(_) => self.look_at_present_devices(loader),
            }
        }
    }

    fn take(&mut self, event: &Event) -> Option<BlockDevice> {
        let (action, name, alias) = (event.field("ACTION"), event.field("DEVNAME"), event.field("MODALIAS"));
        if action == "add" && !alias.is_empty() {
            self.wanted.push(alias.into());
        }
        if event.field("DEVTYPE") != "disk" || !is_disk(name) {
            return None;
        }
        if action == "remove" {
            self.seen.retain(|(seen, _)| seen != name);
            return None;
        }
        // A card reader that was empty says "change" when a card goes in.
        let earlier = self.seen.iter().rfind(|(seen, _)| seen == name).map(|(_, was_read)| *was_read);
        if earlier == Some(true) {
            return None;
        }
        watchdog::allow(watchdog::STEP);
        let opened = open(name, event.field("DEVPATH"));
        if let (Err(cause), None) = (&opened, earlier) {
            log::info!("{name}: {cause}");
        }
        self.seen.push((name.into(), opened.is_ok()));
        opened.ok()
    }

    pub fn linger_for(&mut self, disk: &str) -> bool {
        let deadline = *self.lingering.get_or_insert_with(|| Deadline::after(LINGER));
        controllers::may_yet_find(disk)
            && deadline.left() != Some(Duration::ZERO)
            && sys::wait_readable(&[&self.events], deadline.left()).unwrap_or(false)
    }

    /// Returns when the kernel has news. `timeout` is in seconds, for all waits together.
    pub fn wait(&mut self, missing: Error, timeout: Option<u32>, loader: &Loader) -> Result<()> {
        loop {
            let left = timeout.map(|seconds| Duration::from_secs(seconds.into()).saturating_sub(self.waited));
            if let (Some(seconds), Some(Duration::ZERO)) = (timeout, left) {
                return Err(controllers::blame(missing.suffixed(&format!(" after {seconds} s")), loader));
            }
            let silence = SILENT_WAIT.checked_sub(self.waited).filter(|silence| !silence.is_zero());
            if silence.is_none() && self.announced.as_deref() != Some(missing.cause()) {
                let limit = timeout.map_or("without limit".into(), |seconds| format!("up to {seconds} s"));
                log::error!("waiting {limit}: {}", missing.cause());
                self.announced = Some(missing.cause().into());
            }
            watchdog::allow_wait(timeout);
            let start = clock::uptime();
            let has_news = sys::wait_readable(&[&self.events], left.into_iter().chain(silence).min());
            self.waited += clock::uptime().saturating_sub(start);
            if has_news.context("cannot wait for devices")? {
                return Ok(());
            }
        }
    }
}

fn is_disk(name: &str) -> bool {
    // An eMMC's boot areas and its RPMB are disks of their own to the kernel.
    let is_emmc_area = name.starts_with("mmcblk") && (name.contains("boot") || name.contains("rpmb"));
    !name.is_empty() && !is_emmc_area && !NOT_DISKS.iter().any(|prefix| name.starts_with(prefix))
}

fn open(name: &str, bus_path: &str) -> std::io::Result<BlockDevice> {
    let device = block::open(&format!("/dev/{name}"))?;
    let sector_size = block::sector_size(&device)?;
    let reader = Reader::of_file(device)?;
    if reader.size() == 0 {
        return Err(rustix::io::Errno::NOMEDIUM.into());
    }
    Ok(BlockDevice {
        name: name.into(),
        bus_path: bus_path.into(),
        sector_size,
        reader,
        number_of: block::number_of,
    })
}
