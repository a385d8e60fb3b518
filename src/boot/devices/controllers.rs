//! The devices that have no driver, and which of them could be hiding a disk.

use super::catalogue::Catalogue;
use crate::error::Error;
use crate::format::modules::matches;
use crate::settings::Modules;
use crate::sys::uevent::Event;
use crate::sys::{self, names};

/// A modalias pattern, and the module that usually serves it. The first match counts.
const STORAGE: [(&str, &str); 15] = [
    ("virtio:d00000002v*", "virtio_blk"),
    ("virtio:d00000008v*", "virtio_scsi"),
    ("pci:v00001AF4*bc01*", "virtio_pci"),
    ("pci:*bc01sc08*", "nvme"),
    ("pci:*bc01sc06*", "ahci"),
    ("pci:*bc01*", ""),
    ("pci:*bc08sc05*", "sdhci_pci"),
    ("pci:*bc0Csc03i30*", "xhci_pci"),
    ("pci:*bc0Csc03i20*", "ehci_pci"),
    ("usb:*ic08*", "usb_storage"),
    ("scsi:t-0x00*", "sd_mod"),
    ("mmc:block", "mmc_block"),
    ("of:Nmmc*", ""),
    ("of:Npci*", ""),
    ("of:Nusb*", ""),
];

/// The name and modalias of each device without a driver.
pub fn unbound() -> Vec<(String, String)> {
    let mut found = Vec::new();
    // A processor's alias would load every packed cipher that it can accelerate, needed or not.
    for bus in names("/sys/bus").iter().filter(|bus| !matches!(bus.as_str(), "cpu" | "memory" | "node")) {
        for device in names(&format!("/sys/bus/{bus}/devices")) {
            let event = Event(sys::attribute(&format!("/sys/bus/{bus}/devices/{device}/uevent")));
            if event.field("DRIVER").is_empty() && !event.field("MODALIAS").is_empty() {
                found.push((device, event.field("MODALIAS").into()));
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

/// Adds to the error of a disk that never came each storage device that has no driver.
pub fn blame(mut error: Error, catalogue: &Catalogue, modules: &Modules) -> Error {
    for (device, alias) in unbound() {
        let Some((_, module)) = STORAGE.iter().find(|(pattern, _)| matches(pattern, &alias)) else {
            continue;
        };
        let remedy = match (catalogue.has(&alias), *module) {
            (true, _) => "its module is packed, but did not take it".into(),
            (false, module) if modules.is_blacklisted(module) => format!("take {module} off the blacklist"),
            (false, "") => format!("pack it with slotctl build --module '{alias}'"),
            (false, module) => format!("pack it with slotctl build --module {module}"),
        };
        error = error.seen(format!("storage controller {device} ({alias}) has no driver: {remedy}"));
    }
    error
}
