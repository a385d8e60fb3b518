//! Changing a block device: the kernel's partitions of it, its protection, its bytes.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use crate::boot::process::supervisor;
use crate::error::{Context, Result};
use crate::format::reader::{Reader, Source};
use crate::format::table::{Partition, Patch};
use crate::sys::block::{self, PartitionChange};

/// Adds or resizes the kernel's partition, so that `device` is the very bytes that we looked at.
pub fn sync_partition(disk: &str, device: &str, entry: &Partition) -> Result<()> {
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

pub fn read(device: &str) -> Result<Reader> {
    block::open(device).and_then(reader).context(format_args!("cannot open {device}"))
}

/// Each read of it counts as progress: the planners read a slow disk too.
pub fn reader(mut device: File) -> io::Result<Reader> {
    struct Watched(File);
    impl Source for Watched {
        fn fill(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            self.0.read_exact_at(buffer, offset).inspect(|()| supervisor::progress())
        }
    }
    let size = device.seek(SeekFrom::End(0))?;
    Ok(Reader::new(Watched(device), size))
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
