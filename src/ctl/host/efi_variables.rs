//! systemd-boot's variables in this machine's firmware.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::error::{Context, Result};

/// Non-volatile, and seen both before and after the boot.
const ATTRIBUTES: u32 = 7;

fn path(name: &str) -> String {
    format!("/sys/firmware/efi/efivars/{name}-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f")
}

pub fn read(name: &str) -> Option<String> {
    let bytes = fs::read(path(name)).ok()?;
    let units = bytes.get(4..)?.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair));
    Some(String::from_utf16_lossy(&Vec::from_iter(units.take_while(|&unit| unit != 0))))
}

/// `None` deletes it.
pub fn write(name: &str, value: Option<&str>) -> Result<()> {
    let path = path(name);
    let change = || {
        allow_change(&path)?;
        let Some(value) = value else { return fs::remove_file(&path) };
        let text = value.encode_utf16().chain([0]).flat_map(u16::to_le_bytes);
        // One write sets a variable, and truncating it is not allowed.
        let mut file = File::options().write(true).create(true).truncate(false).open(&path)?;
        file.write_all(&Vec::from_iter(ATTRIBUTES.to_le_bytes().into_iter().chain(text)))
    };
    change().context(format_args!("cannot set the EFI variable {name}")).map_err(|error| {
        error.advice("mount efivarfs writable on /sys/firmware/efi/efivars, or put `default ghaf*` in loader/loader.conf")
    })
}

/// The kernel marks variables that it does not know as immutable.
fn allow_change(path: &str) -> io::Result<()> {
    let file = match File::open(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(()),
        other => other?,
    };
    Ok(ioctl_setflags(&file, ioctl_getflags(&file)? - IFlags::IMMUTABLE)?)
}
