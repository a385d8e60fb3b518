//! The devices that have no driver yet, and the controllers that may yet find a disk.

use crate::format::modules::Index;
use crate::sys::uevent::Event;
use crate::sys::{self, names};

/// A device without a driver.
pub struct Unbound {
    pub name: String,
    #[cfg_attr(not(feature = "diagnosis"), expect(dead_code))]
    pub directory: String,
    pub event: Event,
}

#[cfg(feature = "diagnosis")]
pub fn unbound() -> Vec<Unbound> {
    unbound_on(|_| true)
}

/// Those that a module of `index` could be for. Each device takes time to look at.
pub fn unbound_for(index: &Index) -> Vec<Unbound> {
    let mut kinds = Vec::from_iter(index.kinds_of_device());
    kinds.dedup();
    // A device with such an alias is on the bus of that name. One with `of:` or `acpi:` may be on any.
    let is_tied = kinds.iter().all(|kind| ["pci", "virtio", "usb", "scsi", "mmc"].contains(kind));
    unbound_on(|bus| !is_tied || kinds.contains(&bus))
}

fn unbound_on(is_wanted: impl Fn(&str) -> bool) -> Vec<Unbound> {
    let mut found = Vec::new();
    // A processor's alias would load every packed cipher that it can accelerate, needed or not.
    let has_drivers = |bus: &&String| !matches!(bus.as_str(), "cpu" | "memory" | "node");
    for bus in names("/sys/bus").iter().filter(has_drivers).filter(|bus| is_wanted(bus)) {
        for name in names(&format!("/sys/bus/{bus}/devices")) {
            let directory = format!("/sys/bus/{bus}/devices/{name}");
            let event = Event(sys::attribute(&format!("{directory}/uevent")));
            if event.field("DRIVER").is_empty() && !event.field("MODALIAS").is_empty() {
                found.push(Unbound { name, directory, event });
            }
        }
    }
    found
}

/// Whether the controller that would give a disk this name is there, and not taken by something else.
pub fn may_yet_find(disk: &str) -> bool {
    let has = |directory: &str, start: &str| names(directory).iter().any(|name| name.starts_with(start));
    match disk {
        "mmcblk0" => has("/sys/class/mmc_host", "mmc0") && !has("/sys/bus/sdio/devices", "mmc0:"),
        "nvme0n1" => has("/sys/class/nvme", "nvme0"),
        _ => false,
    }
}
