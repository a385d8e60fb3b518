//! The kernel's block devices, as the disks that a boot may use.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use crate::boot::volumes::block::reader;
use crate::format::table::Partition;
use crate::plan::mapper_path;
use crate::settings::{Device, Settings};
use crate::sys::uevent::Event;
use crate::sys::{self, block};
use crate::volume::{BlockDevice, KernelView};

/// Memory, files, the network, and optical and floppy drives: no boot disk unless a setting says so.
const ODD_DISKS: [&str; 6] = ["loop", "ram", "zram", "nbd", "sr", "fd"];
/// These show the volumes of other disks.
const VIEWS: [&str; 2] = ["dm-", "ubiblock"];
/// Holds a GPT, whatever the sector size.
const START_SIZE: usize = 24 << 10;

/// sysfs writes `!` for the `/` of a name such as `cciss/c0d0`.
fn directory(name: &str) -> String {
    format!("/sys/block/{}", name.replace('/', "!"))
}

pub fn is_of_interest(name: &str, settings: &Settings) -> bool {
    let is_among = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
    // An eMMC's boot areas and its RPMB are disks of their own to the kernel.
    let is_emmc_area = name.starts_with("mmcblk") && (name.contains("boot") || name.contains("rpmb"));
    let names_it = |device: &Device| match *device {
        Device::Number { major, minor } => block::number_of(&format!("/dev/{name}")) == Some((major, minor)),
        _ => device.is_on(name),
    };
    let is_named = || settings.disk.as_deref() == Some(name) || settings.devices().into_iter().any(names_it);
    !name.is_empty() && !is_among(&VIEWS) && (!(is_emmc_area || is_among(&ODD_DISKS)) || is_named())
}

fn open_medium(name: &str) -> io::Result<File> {
    let device = block::open(&format!("/dev/{name}"))?;
    match sys::attribute(&format!("{}/size", directory(name))).as_str() {
        "0" => Err(rustix::io::Errno::NOMEDIUM.into()),
        _ => Ok(device),
    }
}

/// Gives what tells this medium from the next, and the open device. A read that fails is an answer too.
pub fn read_start(name: &str) -> io::Result<(String, File)> {
    let device = open_medium(name)?;
    let _ = device.read_at(&mut vec![0; START_SIZE], 0);
    let medium = ["diskseq", "size"].map(|file| sys::attribute(&format!("{}/{file}", directory(name))));
    Ok((medium.join(" "), device))
}

pub fn open(name: &str, settings: &Settings) -> io::Result<BlockDevice> {
    #[cfg(feature = "ubi")]
    if name.starts_with("ubi") {
        return super::flash::open(name, bus_path(&format!("/sys/class/ubi/{name}")), Rc::new(Sysfs(None)));
    }
    let (device, directory) = (open_medium(name)?, directory(name));
    let (sector_size, bus_path) = (block::sector_size(&device)?, bus_path(&directory));
    #[cfg_attr(not(feature = "udev-names"), expect(unused_mut))]
    let mut links = kernels_names(name, &directory);
    if settings.names_a_link() || settings.debug {
        #[cfg(feature = "udev-names")]
        links.extend(super::udev_names::of(name, &directory, &bus_path));
        links.iter().for_each(|link| log::debug!("{name} is {link}"));
    }
    let kernel = Rc::new(Sysfs(Some(directory).filter(|_| settings.trusts_kernels_partitions)));
    Ok(BlockDevice { links, ..BlockDevice::new(name, bus_path, sector_size, reader(device)?, kernel) })
}

/// What the kernel itself calls a mapping, or the flash under an mtdblock device.
fn kernels_names(name: &str, directory: &str) -> Vec<String> {
    let attribute = |file: &str| sys::attribute(&format!("{directory}/{file}"));
    match name {
        _ if name.starts_with("dm-") => vec![mapper_path(&attribute("dm/name"))],
        _ if name.starts_with("mtdblock") => vec![format!("mtd:{}", attribute("device/name"))],
        _ => Vec::new(),
    }
}

/// Where a device is below /sys, by the way to its controller.
fn bus_path(directory: &str) -> String {
    let below_sys = |link: &str| {
        let target = sys::link_target(link);
        target.split_once("/devices/").map(|(_, path)| format!("/devices/{path}"))
    };
    let path = below_sys(directory).unwrap_or_default();
    // A namespace that several controllers could share is filed under their subsystem.
    let through_controller = || {
        let (subsystem, name) = path.rsplit_once('/').filter(|_| path.contains("/nvme-subsystem/"))?;
        let is_controller =
            |entry: &String| entry.strip_prefix("nvme").is_some_and(|it| it.parse::<u32>().is_ok());
        let controller = sys::names(&format!("/sys{subsystem}")).into_iter().filter(is_controller).min()?;
        Some(format!("{}/{name}", below_sys(&format!("/sys/class/nvme/{controller}"))?))
    };
    through_controller().unwrap_or(path)
}

/// With the disk's directory, where its partitions are to be believed.
struct Sysfs(Option<String>);

impl Sysfs {
    /// What the name of each partition's directory is, less its number.
    fn prefix(&self) -> Option<(&str, String)> {
        let directory = self.0.as_deref()?;
        Some((directory, crate::volume::partition_prefix(directory.rsplit('/').next()?)))
    }
}

impl KernelView for Sysfs {
    fn architecture(&self) -> Option<&str> {
        Some(std::env::consts::ARCH)
    }

    fn number_of(&self, path: &str) -> Option<(u32, u32)> {
        block::number_of(path)
    }

    fn partition_numbers(&self) -> Option<Vec<u32>> {
        let (directory, prefix) = self.prefix()?;
        Some(
            sys::names(directory)
                .iter()
                .filter_map(|name| name.strip_prefix(&prefix)?.parse().ok())
                .collect(),
        )
    }

    fn partition(&self, number: u32) -> Option<Partition> {
        let (directory, prefix) = self.prefix()?;
        let file = |name: &str| format!("{directory}/{prefix}{number}/{name}");
        let bytes = |name| sys::attribute(&file(name)).parse::<u64>().ok()?.checked_mul(512);
        let event = Event(sys::attribute(&file("uevent")));
        let (label, uuid) = (event.field("PARTNAME").into(), event.field("PARTUUID").into());
        // A Sun label has an entry for the disk itself, which holds all that the others do.
        (!sys::exists(&file("whole_disk"))).then_some(Partition {
            number,
            start: bytes("start")?,
            size: bytes("size")?,
            label,
            uuid,
            ..Partition::default()
        })
    }
}
