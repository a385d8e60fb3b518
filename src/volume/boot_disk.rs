//! Choosing the one disk to boot from.

use super::drive::twins;
use super::{Drive, Drives, Volume, slot};
use crate::error::{Error, Kind, Result};
use crate::format::superblock::Kind::Lvm;
use crate::settings::{Device, Layout, Settings};

/// What the firmware or the boot loader says of where it found the kernel.
#[derive(Debug, Default)]
pub struct Firmware {
    /// The Raspberry Pi's `boot-mode`.
    pub boot_mode: Option<u32>,
    /// The Raspberry Pi's `partition`.
    pub partition: Option<u32>,
    /// EFI's `LoaderDevicePartUUID`, in lower case.
    pub loader_partuuid: Option<String>,
}

/// What narrows the choice of disk.
enum Pointer<'a> {
    Anywhere,
    Setting(&'a str),
    Name(&'static str),
    Usb,
    Loader(Device),
}

impl Firmware {
    /// The partition of the boot disk that the kernel came from.
    pub fn boot_partition(&self) -> Option<Device> {
        match (self.partition, &self.loader_partuuid) {
            // Boards before the Pi 4 say 0 for the first.
            (Some(number), _) => Some(Device::Partition { mapping: None, number: number.max(1) }),
            (None, uuid) => uuid.clone().map(|prefix| Device::PartUuid { prefix, offset: 0 }),
        }
    }
}

impl<'a> Pointer<'a> {
    fn new(settings: &'a Settings, firmware: &Firmware) -> Self {
        let names_kernel_device = match &settings.root.device {
            Some(Device::Path(path)) => !path.starts_with("/dev/mapper/"),
            device => matches!(device, Some(Device::Number { .. })),
        };
        match (&settings.disk, firmware.boot_mode, &firmware.loader_partuuid) {
            (Some(disk), ..) => Self::Setting(disk),
            _ if names_kernel_device => Self::Anywhere,
            (_, Some(1), _) => Self::Name("mmcblk0"),
            (_, Some(6), _) => Self::Name("nvme0n1"),
            (_, Some(4 | 5), _) => Self::Usb,
            (_, _, Some(uuid)) => Self::Loader(Device::PartUuid { prefix: uuid.clone(), offset: 0 }),
            _ => Self::Anywhere,
        }
    }

    fn covers(&self, drive: &Drive) -> bool {
        let bus_path = format!("/sys{}/", drive.disk.bus_path);
        match self {
            Self::Anywhere => true,
            Self::Setting(parts) => {
                drive.name() == *parts
                    || (!is_name(parts) && bus_path.contains(&format!("/{}/", parts.trim_matches('/'))))
            }
            Self::Name(name) => drive.name() == *name,
            Self::Usb => bus_path.contains("/usb"),
            Self::Loader(device) => !drive.matching(device).is_empty(),
        }
    }

    fn absent(&self) -> Error {
        let (what, source) = match self {
            Self::Anywhere => {
                return error!(Missing, "no disk").advice("pack its driver with slotctl build --module");
            }
            Self::Setting(parts) => (format!("disk {parts}"), "slotinit.disk"),
            Self::Name(name) => (format!("disk {name}"), "the firmware"),
            Self::Usb => ("USB disk".into(), "the firmware"),
            Self::Loader(device) => (format!("disk with a {device}"), "the boot loader"),
        };
        error!(Missing, "no {what}")
            .seen(format!("{source} names it as the boot disk"))
            .advice("pack its driver with slotctl build --module, or name another with slotinit.disk=")
    }
}

/// A bus path has punctuation. Without this, `block` or `virtio1` would pass for one.
fn is_name(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric())
}

/// Whether a disk is laid out for this system, whatever else may be wrong with it.
pub fn is_ours(drive: &Drive, settings: &Settings) -> bool {
    let is_pool = |volume: &Volume| settings.layout == Some(Layout::Ghaf) && volume.holds(Lvm);
    drive.volumes.iter().any(|volume| slot::labelled(volume).is_some() || is_pool(volume))
        || settings.luks.iter().any(|luks| !drive.matching(&luks.device).is_empty())
}

/// The disks that may be the boot disk.
pub fn candidates<'a>(
    drives: &'a Drives,
    settings: &Settings,
    firmware: &Firmware,
) -> Result<Vec<&'a Drive>> {
    let pointer = Pointer::new(settings, firmware);
    let pointed: Vec<&Drive> = drives.0.iter().filter(|drive| pointer.covers(drive)).collect();
    if pointed.is_empty() {
        let seen = |error: Error, drive: &Drive| {
            error.seen(format!("{} is at {}", drive.name(), drive.disk.bus_path))
        };
        return Err(drives.0.iter().fold(pointer.absent(), seen));
    }
    // The firmware's disk may hold no more than the kernel, where the command line names the root.
    let is_named = settings.root.device.is_some() || settings.slots.hint.is_some();
    let holds_root = |drive: &&Drive| {
        is_ours(drive, settings)
            || settings.root.device.as_ref().is_some_and(|device| !drive.matching(device).is_empty())
            || settings
                .slots
                .hint
                .as_ref()
                .is_some_and(|hint| slot::system(drive, settings, hint.slot).is_ok())
            || drive.volumes.iter().any(|volume| volume.holds(Lvm))
    };
    let is_everything = pointed.len() == drives.0.len();
    if settings.disk.is_none() && is_named && !is_everything && !pointed.iter().any(holds_root) {
        return Ok(drives.0.iter().collect());
    }
    Ok(pointed)
}

/// What `search` finds on the one candidate that has it.
pub fn choose<T>(
    candidates: &[&Drive],
    settings: &Settings,
    search: &dyn Fn(&Drive) -> Result<T>,
) -> Result<T> {
    let mut fitting = Vec::new();
    let mut found = None;
    let mut lacking: Option<(&Drive, Error)> = None;
    for &drive in candidates {
        match search(drive) {
            Err(error) if error.kind() == Kind::Missing => {
                if lacking
                    .as_ref()
                    .is_none_or(|(earlier, _)| !is_ours(earlier, settings) && is_ours(drive, settings))
                {
                    lacking = Some((drive, error));
                }
            }
            // A disk with a fault is still a candidate: it may be the one that was meant.
            outcome => {
                fitting.push(drive);
                found = Some(outcome);
            }
        }
    }
    match (found, lacking) {
        _ if fitting.len() > 1 => Err(twins(&fitting, &"the root")),
        (Some(outcome), _) => outcome,
        (None, Some((likeliest, error))) => {
            let others = candidates.iter().filter(|drive| drive.name() != likeliest.name());
            Err(others.fold(error, |error, drive| drive.describe(error)))
        }
        (None, None) => Err(Pointer::Anywhere.absent()),
    }
}
