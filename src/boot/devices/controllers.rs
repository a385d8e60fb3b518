//! The devices that have no driver yet, and the controllers that may yet find a disk.

use crate::sys::uevent::Event;
use crate::sys::{self, names};

/// A device without a driver.
pub struct Unbound {
    pub name: String,
    pub directory: String,
    pub event: Event,
}

pub fn unbound() -> Vec<Unbound> {
    let mut found = Vec::new();
    // A processor's alias would load every packed cipher that it can accelerate, needed or not.
    for bus in names("/sys/bus").iter().filter(|bus| !matches!(bus.as_str(), "cpu" | "memory" | "node")) {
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
