//! Why no disk has come: each controller that could have it, what that waits for, and the modules that would help.

use super::catalogue::Catalogue;
use super::controllers::{Unbound, unbound};
use crate::format::modules::{ABSENT, matches};
use crate::plan::MountFlags;
use crate::settings::{Settings, below_dev};
use crate::sys::uevent::Event;
use crate::sys::{self, mount};

/// A modalias pattern, the module that usually serves it, and how its disks' names start. The first match counts.
const STORAGE: [(&str, &str, &str); 12] = [
    ("virtio:d00000002v*", "virtio_blk", "vd"),
    ("virtio:d00000008v*", "virtio_scsi", "sd"),
    ("pci:v00001AF4*bc01*", "virtio_pci", "vd sd"),
    ("pci:*bc01sc08*", "nvme", "nvme"),
    ("pci:*bc01sc06*", "ahci", "sd"),
    ("pci:*bc01*", "", "sd"),
    ("pci:*bc08sc05*", "sdhci_pci", "mmcblk"),
    ("pci:*bc0Csc03i30*", "xhci_pci", "sd /usb"),
    ("pci:*bc0Csc03i20*", "ehci_pci", "sd /usb"),
    ("usb:*ic08*", "usb_storage", "sd /usb"),
    ("scsi:t-0x00*", "sd_mod", "sd /usb"),
    ("mmc:block", "mmc_block", "mmcblk"),
];
/// The same by the names of a device tree's nodes.
const NODES: [(&str, &str); 5] = [
    ("mmc sdhci sdhc usdhc mshc", "mmcblk"),
    ("sata ahci ufs ufshc", "sd"),
    ("usb dwc3", "sd /usb"),
    ("pci pcie", "nvme sd vd /usb"),
    ("nand nand-controller flash", "mtd ubi"),
];
const DEBUGFS: &str = "/sys/kernel/debug";

struct Diagnosis<'a> {
    settings: &'a Settings,
    catalogue: Catalogue<'a>,
    absent: String,
    /// What the kernel says of each device whose driver has put it off.
    deferred: String,
    devices: &'a [Unbound],
    /// Those that have a line already.
    told: Vec<&'a str>,
    lines: Vec<String>,
}

/// A line for each. `medium` is the firmware's mark for the boot disk, if it has one.
pub fn driverless_controllers(settings: &Settings, medium: Option<&str>) -> Vec<String> {
    let (catalogue, devices) = (Catalogue::read(settings), unbound());
    let absent = sys::attribute(&format!("{}/{ABSENT}", catalogue.directory));
    let (deferred, told, lines) = (deferred(), Vec::new(), Vec::new());
    let mut diagnosis = Diagnosis { settings, catalogue, absent, deferred, devices: &devices, told, lines };
    let mut named = Vec::from_iter(medium.into_iter().chain(settings.disk.as_deref()));
    named.extend(settings.paths().map(below_dev));
    let is_named =
        |disks: &str| disks.split(' ').any(|start| named.iter().any(|name| name.starts_with(start)));
    let may_be_any = !is_named("mmcblk nvme sd vd /usb mtd ubi");
    for device in
        devices.iter().filter(|it| disks_behind(it).is_some_and(|disks| may_be_any || is_named(disks)))
    {
        diagnosis.tell(device, &format!("storage controller {}", device.name));
    }
    diagnosis.lines
}

fn deferred() -> String {
    let is_ours = mount::mount("debugfs", DEBUGFS, "debugfs", MountFlags::RDONLY, "").is_ok();
    let list = sys::attribute(&format!("{DEBUGFS}/devices_deferred"));
    let _ = is_ours.then(|| mount::detach(DEBUGFS));
    list
}

fn by_alias(device: &Unbound) -> Option<&'static (&'static str, &'static str, &'static str)> {
    STORAGE.iter().find(|(pattern, ..)| matches(pattern, device.event.field("MODALIAS")))
}

/// A controller is no device yet while the bus that it is on has no driver.
fn disks_behind(device: &Unbound) -> Option<&'static str> {
    let by_node = |node: &str| {
        let kind = node.split('@').next()?;
        NODES.iter().find(|(names, _)| names.split(' ').any(|name| name == kind)).map(|(_, disks)| *disks)
    };
    let own = by_alias(device).map(|(.., disks)| *disks).or_else(|| by_node(device.event.field("OF_NAME")));
    own.or_else(|| {
        let is_hidden = |child: &&String| {
            !sys::names(&device.directory)
                .iter()
                .any(|it| it.ends_with(child.split('@').next().unwrap_or_default()))
        };
        sys::names(&format!("{}/of_node", device.directory))
            .iter()
            .filter(is_hidden)
            .find_map(|child| by_node(child))
    })
}

impl<'a> Diagnosis<'a> {
    /// A line for `device` if it lacks a module, and then for all that it waits for.
    fn tell(&mut self, device: &'a Unbound, chain: &str) {
        if self.told.contains(&device.name.as_str()) {
            return;
        }
        self.told.push(&device.name);
        let deferral =
            self.deferred.lines().find_map(|line| line.strip_prefix(&device.name)?.strip_prefix('\t'));
        let (reason, suppliers) =
            (deferral.map(String::from), self.suppliers(device, deferral.unwrap_or_default()));
        let alias = device.event.field("MODALIAS");
        let line = match (self.module_for(device), reason) {
            (Some(module), _) if self.settings.modules.is_blacklisted(module) => {
                Some(format!("has no driver: take {module} off the blacklist"))
            }
            (Some(module), _) => Some(format!("has no driver: pack it with slotctl build --module {module}")),
            _ if !suppliers.is_empty() => None,
            (_, Some(reason)) => Some(format!("is put off by its driver: {reason}")),
            _ if self.catalogue.has(alias) => Some("has its module, but that did not take it".into()),
            _ => {
                let kind = Some(device.event.field("OF_COMPATIBLE_0")).filter(|it| !it.is_empty());
                Some(format!("has no driver: enable one for {} in the kernel", kind.unwrap_or(alias)))
            }
        };
        self.lines.extend(line.map(|line| format!("{chain} {line}")));
        for supplier in suppliers {
            self.tell(supplier, &format!("{chain} waits for {}, which", supplier.name));
        }
    }

    /// The module that would drive it, if that is not there to load.
    fn module_for(&self, device: &Unbound) -> Option<&str> {
        let alias = device.event.field("MODALIAS");
        let is_compatible = |word: &str| {
            let mut fields = device.event.0.lines().filter(|field| field.starts_with("OF_COMPATIBLE_"));
            fields.any(|field| field.split_once('=').is_some_and(|(_, own)| own == word))
        };
        let serves = |word: &str| match word.split_once('|') {
            Some((vendor, devices)) => (alias.strip_prefix(vendor))
                .is_some_and(|rest| devices.split('|').any(|device| rest.starts_with(device))),
            None => is_compatible(word) || matches(word, alias),
        };
        let listed = self.absent.lines().find_map(|line| {
            let (module, words) = line.split_once(' ')?;
            words.split(' ').any(serves).then_some(module)
        });
        let usual = by_alias(device).map(|(_, module, _)| *module).filter(|module| !module.is_empty());
        usual.or(listed).filter(|_| !self.catalogue.has(alias))
    }

    /// Those that have no driver. For one that is no device yet, the device that would make it.
    fn suppliers(&self, device: &Unbound, deferral: &str) -> Vec<&'a Unbound> {
        let mut links = sys::names(&device.directory);
        links.retain(|link| link.starts_with("supplier:"));
        let awaited = deferral.split_once("wait for supplier ").map_or("", |(_, node)| node);
        let is_supplier = |other: &&Unbound| {
            // The cell of an MFD may have no node but its parent's.
            let parent = || Event(sys::attribute(&format!("{}/../uevent", other.directory)));
            let would_make = |event: &Event| {
                let node = event.field("OF_FULLNAME");
                !node.is_empty()
                    && awaited.strip_prefix(node).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
            };
            // A plain bus has no driver either, and needs none.
            links.iter().any(|link| link.splitn(3, ':').nth(2) == Some(&other.name))
                || (would_make(&other.event) && !other.event.0.contains("=simple-"))
                || (other.event.field("OF_FULLNAME").is_empty()
                    && would_make(&parent())
                    && self.module_for(other).is_some())
        };
        self.devices.iter().filter(is_supplier).collect()
    }
}
