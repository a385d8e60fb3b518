//! The one loop that serves the kernel's uevents, in a process beside PID 1.

use std::fs::File;
use std::sync::Mutex;

use super::jobs::{JobId, lock};
use super::loader::Loader;
use super::{catalogue, controllers, disks, modprobe};
use crate::boot::process::threads;
use crate::plan::unloadable;
use crate::settings::Settings;
use crate::sys::channel::Channel;
use crate::sys::uevent::{Event, Socket};
use crate::sys::{self, process};

// What PID 1 asks, with any aliases on further lines. All but the first are answered with `DONE`.
/// Start to load these.
pub const PRELOAD: &str = "preload";
pub const LOAD: &str = "load";
/// Give every device in sight its driver, so that twin disks are seen together.
pub const SETTLE: &str = "settle";
pub const STOP: &str = "stop";
pub const DONE: &str = "done";
/// Comes unasked, before the name of a disk that has answered its first read.
pub const DISK: &str = "disk ";

/// The kernel looks for a card in a reader only where this is set. udev sets the same.
const MEDIA_POLL: (&str, &str) = ("/sys/module/block/parameters/events_dfl_poll_msecs", "2000");

struct Server {
    settings: &'static Settings,
    loader: Loader,
    channel: Channel,
    /// Held from reading an event until its jobs are listed, so that [`SETTLE`] misses none.
    inbox: Mutex<Inbox>,
    disks: Mutex<Vec<Known>>,
    #[cfg(feature = "ubi")]
    flash: Mutex<super::flash::Flash>,
}

struct Inbox {
    events: &'static Socket,
    /// The jobs that events have started, and that may bring a disk.
    jobs: Vec<JobId>,
    /// `/NAME/` of each device that we have loaded a driver for, with the jobs that do it.
    drivers: Vec<(String, Vec<JobId>)>,
}

struct Known {
    name: String,
    /// What it was announced with, and the open device, which keeps what was read in memory.
    medium: Option<(String, File)>,
}

/// `events` was opened first, so that no device falls between it and the look at those that are there.
pub fn run(settings: &'static Settings, events: Socket, channel: Channel) -> ! {
    let events = &*Box::leak(Box::new(events));
    let server: &'static Server = Box::leak(Box::new(Server {
        settings,
        loader: Loader::new(settings),
        channel,
        inbox: Mutex::new(Inbox { events, jobs: Vec::new(), drivers: Vec::new() }),
        disks: Mutex::default(),
        #[cfg(feature = "ubi")]
        flash: Mutex::default(),
    }));
    server.prepare();
    server.look_at_present_devices(&mut lock(&server.inbox), true);
    let listen = move || {
        while sys::wait_readable(&[events], None).is_ok() {
            server.take_events(&mut lock(&server.inbox));
        }
    };
    if let Err(cause) = threads::spawn(listen) {
        log::warn!("cannot serve the devices that come later: {cause}");
    }
    while server.channel.receive().is_some_and(|request| server.answer(&request)) {}
    process::exit()
}

impl Server {
    fn prepare(&self) {
        let Self { settings, loader, .. } = self;
        catalogue::mismatch().inspect(|mismatch| log::warn!("{mismatch}"));
        if !loader.catalogue.is_empty() {
            modprobe::install();
        }
        if sys::attribute(MEDIA_POLL.0) == "0" {
            let _ = std::fs::write(MEDIA_POLL.0, MEDIA_POLL.1);
        }
        for module in &settings.modules.load {
            let is_there =
                loader.catalogue.has(module) || loader.catalogue.is_built_in(module) != Some(false);
            match unloadable(module, &settings.modules, is_there) {
                Some(warning) => log::warn!("{warning}"),
                None => loader.load(module),
            }
        }
        // No device announces that it wants this one.
        if settings.paths().any(|path| path.starts_with("/dev/mtdblock") || path.starts_with("mtd:")) {
            loader.load("mtdblock");
        }
    }

    /// False when it is time to end.
    fn answer(&'static self, request: &str) -> bool {
        let mut lines = request.lines();
        let verb = lines.next().unwrap_or_default();
        let started: Vec<JobId> = lines.flat_map(|alias| self.loader.start(alias, "")).collect();
        match verb {
            PRELOAD => return true,
            SETTLE => self.settle(),
            STOP => self.loader.jobs.wait_for_all(),
            _ => self.loader.jobs.wait_for(&started),
        }
        self.channel.send(DONE);
        verb != STOP
    }

    fn settle(&'static self) {
        loop {
            let mut inbox = lock(&self.inbox);
            self.take_events(&mut inbox);
            let jobs = std::mem::take(&mut inbox.jobs);
            drop(inbox);
            if jobs.is_empty() {
                return;
            }
            self.loader.jobs.wait_for(&jobs);
        }
    }

    /// Only `is_first` are all mappings sure to be the kernel's, and none of them PID 1's.
    fn look_at_present_devices(&'static self, inbox: &mut Inbox, is_first: bool) {
        for device in controllers::unbound_for(&self.loader.catalogue.index) {
            self.start_driver(inbox, &device.name, device.event.field("MODALIAS"));
        }
        for name in sys::names("/sys/block") {
            if disks::is_of_interest(&name, self.settings) {
                // The kernel holds this event back while it is still reading the disk's partitions,
                // and then sends its own. So a disk that we hear of is a disk that is ready.
                let _ = std::fs::write(format!("/sys/block/{name}/uevent"), "add");
            } else if is_first && name.starts_with("dm-") && self.settings.trusts_kernels_mappings {
                inbox.jobs.push(self.start_reading(name));
            }
        }
        #[cfg(feature = "ubi")]
        inbox.jobs.extend(self.start_on_flash(sys::exists("/sys/class/mtd")));
    }

    fn take_events(&'static self, inbox: &mut Inbox) {
        loop {
            match inbox.events.next() {
                Ok(Some(event)) => self.take(inbox, &event),
                Ok(None) => return,
                Err(_) => self.look_at_present_devices(inbox, false),
            }
        }
    }

    /// It waits for the drivers of the devices above it on `path`. While those are still finding
    /// devices it would probe beside them, and two disks could swap their names.
    fn start_driver(&self, inbox: &mut Inbox, path: &str, alias: &str) {
        let above = inbox.drivers.iter().filter(|(name, _)| path.contains(name));
        let earlier: Vec<JobId> = above.flat_map(|(_, jobs)| jobs.iter().copied()).collect();
        let jobs = self.loader.start_after(&earlier, alias, "");
        if !jobs.is_empty() {
            inbox.jobs.extend(&jobs);
            inbox.drivers.push((format!("/{}/", path.rsplit('/').next().unwrap_or_default()), jobs));
        }
    }

    fn take(&'static self, inbox: &mut Inbox, event: &Event) {
        let (action, name, alias) = (event.field("ACTION"), event.field("DEVNAME"), event.field("MODALIAS"));
        if action == "add" && !alias.is_empty() {
            self.start_driver(inbox, event.field("DEVPATH"), alias);
        }
        if event.field("DEVTYPE") == "disk" && disks::is_of_interest(name, self.settings) {
            match action {
                "remove" => lock(&self.disks).retain(|known| known.name != name),
                // A card reader says "change" when a card goes in.
                _ => inbox.jobs.push(self.start_reading(name.into())),
            }
        }
        #[cfg(feature = "ubi")]
        inbox.jobs.extend(
            self.start_on_flash(action == "add" && matches!(event.field("SUBSYSTEM"), "mtd" | "ubi")),
        );
    }

    fn start_reading(&'static self, name: String) -> JobId {
        self.loader.jobs.start(format!("disk {name}"), Vec::new(), move || self.read_disk(&name))
    }

    /// PID 1 hears of each medium once, and never of a disk that does not answer.
    fn read_disk(&self, name: &str) {
        let medium = disks::read_start(name);
        let mut all = lock(&self.disks);
        let earlier = all.iter().position(|known| known.name == name).map(|index| all.swap_remove(index));
        match (&medium, earlier) {
            (Ok((now, _)), Some(Known { medium: Some((before, _)), .. })) if *now == before => {}
            (Ok(_), _) => self.channel.send(&format!("{DISK}{name}")),
            (Err(cause), None) => log::info!("{name}: {cause}"),
            (Err(_), Some(_)) => {}
        }
        all.push(Known { name: name.into(), medium: medium.ok() });
    }

    #[cfg(feature = "ubi")]
    fn start_on_flash(&'static self, may_have_changed: bool) -> Option<JobId> {
        let work = || {
            for name in lock(&self.flash).new_devices(self.settings, &self.loader) {
                self.channel.send(&format!("{DISK}{name}"));
            }
        };
        may_have_changed.then(|| self.loader.jobs.start("UBI".into(), Vec::new(), work))
    }
}
