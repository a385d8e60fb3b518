//! Block devices, and the files under /dev and /run that tell the real system about them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::error::{Context, Result};
use crate::format::table::{Partition, Patch};
use crate::sys::block::{self, PartitionChange};

/// Adds or resizes the kernel's partition, so that `device` is the very bytes that we looked at.
pub fn expect_partition(disk: &str, device: &str, entry: &Partition) -> Result<()> {
    let name = device.strip_prefix("/dev/").unwrap_or(device).replace('/', "!");
    let bytes = |field: &str| {
        crate::sys::attribute(&format!("/sys/class/block/{name}/{field}"))
            .parse::<u64>()
            .map(|sectors| sectors * 512)
    };
    let change = match bytes("start") {
        Err(_) => PartitionChange::Add,
        Ok(start) if start != entry.start => {
            return Err(error!(
                Invalid,
                "the kernel has {device} at byte {start}, but the table says {}", entry.start
            )
            .advice("the disk has two tables that disagree: write it again"));
        }
        Ok(_) if bytes("size") == Ok(entry.size) => return Ok(()),
        Ok(_) => PartitionChange::Resize,
    };
    block::open(disk)
        .and_then(|disk| block::change_partition(&disk, change, entry.number, entry.start, entry.size))
        .context(format_args!("the kernel does not take {device}"))
}

pub fn protect(device: &str) -> Result<()> {
    block::open(device)
        .and_then(|opened| block::set_read_only(&opened))
        .context(format_args!("cannot make {device} read-only"))
}

pub fn patch(device: &str, patches: &[Patch]) -> Result<()> {
    let write = || {
        let opened = File::options().write(true).open(device)?;
        patches.iter().try_for_each(|patch| {
            opened.write_all_at(&patch.bytes, patch.offset).and_then(|()| opened.sync_all())
        })
    };
    let written = write().context(format_args!("cannot write to {device}"));
    written.map_err(|error| error.advice("it may be write-protected"))
}

pub fn write(path: &str, contents: &[u8]) -> Result<()> {
    make_parent(path).and_then(|()| fs::write(path, contents)).context(format_args!("cannot write {path}"))
}

pub fn link(path: &str, target: &str) -> Result<()> {
    let _ = fs::remove_file(path);
    make_parent(path)
        .and_then(|()| std::os::unix::fs::symlink(target, path))
        .context(format_args!("cannot link {path}"))
}

fn make_parent(path: &str) -> io::Result<()> {
    Path::new(path).parent().map_or(Ok(()), fs::create_dir_all)
}
