//! UBI on raw flash. Its driver attaches only the flash that is there when it starts, and a flash's
//! own driver may come later. So we attach each as it appears.

use std::fs::File;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::loader::Loader;
use crate::boot::volumes::block::reader;
use crate::error::{Context, Result};
use crate::format::reader::Reader;
use crate::settings::{Attachment, Settings};
use crate::sys::{self, ubi};
use crate::volume::{BlockDevice, FlashVolume, KernelView};

const CLASS: &str = "/sys/class/ubi";

#[derive(Default)]
pub struct Flash {
    /// How many of the `ubi.mtd=` words are dealt with. Their order gives the devices' numbers.
    attached: usize,
    announced: Vec<String>,
}

impl Flash {
    /// Attaches what is due, and names the UBI devices that are new since the last call.
    pub fn new_devices(&mut self, settings: &Settings, loader: &Loader) -> Vec<String> {
        if settings.paths().any(crate::settings::is_on_ubi) {
            loader.load("ubi");
        }
        for wanted in settings.flash.iter().skip(self.attached) {
            let Some(number) = mtd_number(&wanted.mtd) else { break };
            loader.load("ubi");
            match attach(number, wanted) {
                Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                    let advice =
                        if sys::exists(ubi::CONTROL) { "" } else { ": pack its driver with --module ubi" };
                    log::warn!("cannot attach {} to UBI: {cause}{advice}", wanted.mtd);
                }
                _ => {}
            }
            self.attached += 1;
        }
        let mut new = sys::names(CLASS);
        new.retain(|name| !name.contains('_') && !self.announced.contains(name) && is_attached(name));
        for name in &new {
            make_wanted_block_devices(name, settings);
        }
        self.announced.extend(new.clone());
        new
    }
}

/// `name` is a number, a name or a path, as for the kernel.
fn mtd_number(name: &str) -> Option<i32> {
    let is_meant = |device: &str, number: i32| match name.parse::<i32>() {
        Ok(named) => named == number,
        Err(_) => {
            name.strip_prefix("/dev/") == Some(device)
                || sys::attribute(&format!("/sys/class/mtd/{device}/name")) == name
        }
    };
    let number =
        |device: &String| device.strip_prefix("mtd")?.parse().ok().filter(|&it| is_meant(device, it));
    sys::names("/sys/class/mtd").iter().filter_map(number).min()
}

fn attach(mtd_number: i32, wanted: &Attachment) -> io::Result<()> {
    ubi::attach(ubi::Attachment {
        ubi_number: wanted.ubi_number,
        mtd_number,
        header_offset: wanted.header_offset,
        bad_blocks_per_1024: wanted.bad_blocks_per_1024,
        without_fastmap: !wanted.has_fastmap,
        reserves_pool: wanted.reserves_pool,
        padding: [0; 8],
    })
}

/// A device that the kernel attaches is announced just before it can be opened, and before its volumes.
fn is_attached(name: &str) -> bool {
    let is_open = |_| {
        File::open(format!("/dev/{name}"))
            .inspect_err(|_| std::thread::sleep(Duration::from_millis(10)))
            .is_ok()
    };
    (0..100).any(is_open)
}

/// The number and name of each volume.
fn volumes(device: &str) -> Vec<(u32, String)> {
    let exists = |number: &u32| sys::exists(&format!("{CLASS}/{device}_{number}"));
    let named = |number| (number, sys::attribute(&format!("{CLASS}/{device}_{number}/name")));
    // UBI's own limit.
    (0..128).filter(exists).map(named).collect()
}

/// Those that `ubi.block=` asks for, by path or as `DEVICE,VOLUME`.
fn make_wanted_block_devices(device: &str, settings: &Settings) {
    for (number, name) in volumes(device) {
        let (path, device_number) = (format!("/dev/{device}_{number}"), device.trim_start_matches("ubi"));
        let names = [path.clone(), format!("{device_number},{number}"), format!("{device_number},{name}")];
        if settings.ubi_parameters("block").iter().any(|wanted| names.contains(wanted))
            && let Err(error) = make_block_device(&path)
        {
            error.log(log::Level::Warn, "");
        }
    }
}

pub fn make_block_device(volume: &str) -> Result<()> {
    let made = ubi::make_block_device(volume).context(format_args!("cannot make a block device of {volume}"));
    made.map_err(|error| error.advice("build the kernel with CONFIG_MTD_UBI_BLOCK"))
}

pub fn open(device: &str, bus_path: String, kernel: Rc<dyn KernelView>) -> io::Result<BlockDevice> {
    let open_volume = |(number, name)| {
        let path = format!("/dev/{device}_{number}");
        let reader = File::open(&path).and_then(reader);
        // The other slot's may be in the middle of an update.
        let reader = reader.inspect_err(|cause| log::info!("{path}: {cause}")).ok()?;
        Some(FlashVolume { number, name, reader })
    };
    let flash_volumes = volumes(device).into_iter().filter_map(open_volume).collect();
    // The device itself has no bytes.
    let nothing = Reader::new(File::open("/dev/null")?, 0);
    Ok(BlockDevice { flash_volumes, ..BlockDevice::new(device, bus_path, 512, nothing, kernel) })
}
