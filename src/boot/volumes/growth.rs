//! Growing the data's file system. For ext4, the next boot can finish whatever a power cut leaves.

use std::fs::File;
use std::io;

use rustix::io::Errno;

use super::block::{patch, read};
use crate::boot::process::programs;
use crate::boot::root::stage;
use crate::error::{Context, Result};
use crate::format::superblock::Kind;
use crate::format::{growth_mark, superblock};
use crate::plan::{Base, MountFlags, Tool};
use crate::sys::{block, mount};

pub fn grow(device: &str, block_size: u64) -> Result<()> {
    let grow = || {
        let volume = read(device)?;
        patch(device, &[growth_mark::mark(&volume)?])?;
        let resize = |top: &str| block::grow_ext4(&File::open(top)?, volume.size() / block_size);
        let grown = while_mounted(device, MountFlags::NOATIME, resize).context("the kernel cannot resize it");
        grown.and(finish(device))
    };
    grow().map_err(|error| error.about(device).or_advice("check it with e2fsck, and grow it with resize2fs"))
}

/// Replays the journal of a marked volume, and removes the mark. The replay needs a mount of its own,
/// since the kernel keeps the geometry that it read before.
pub fn finish(device: &str) -> Result<()> {
    let volume = read(device)?;
    let state = || Ok(superblock::probe(&volume)?.and_then(|found| Some((found.size?, found.ext4?))));
    let size = || state().map(|state| state.map(|(size, _)| size));
    let replay = || while_mounted(device, MountFlags::RDONLY, |_| Ok(()));
    let doing = format_args!("cannot replay the journal of {device}");

    if state()?.is_some_and(|(_, ext4)| ext4.dirty_journal) {
        match replay() {
            Err(torn) if Errno::from_io_error(&torn) == Some(Errno::UCLEAN) => {
                log::info!("{device}: going back to the size before the growth, to replay the journal");
                let [rewound, present] = growth_mark::rewind(&volume)?;
                patch(device, &[rewound])?;
                let earlier = size()?;
                // With no larger superblock in the journal, the fault is not the growth's.
                if replay().is_err() || size()? == earlier {
                    return patch(device, &[present]).and(Err(torn).context(doing));
                }
            }
            replayed => replayed.context(doing)?,
        }
    }
    patch(device, &[growth_mark::unmark()])
}

pub fn resize(program: &Tool, device: &str, kind: Kind) -> Result<()> {
    let run = |arguments: &[&str]| programs::complete(program, arguments);
    let extent = || Ok(superblock::probe(&read(device)?)?.and_then(|found| found.extent));
    let (top, before) = (stage::directory(Base::Data), extent()?);
    // resize.f2fs wants it unmounted, but with its log replayed.
    mount::mount(device, top, kind.name(), MountFlags::NOATIME, "")
        .context(format_args!("cannot mount {device}"))?;
    let grown = match kind {
        Kind::Btrfs => run(&["filesystem", "resize", "max", top]),
        Kind::Xfs => run(&["-d", top]),
        _ => Ok(()),
    };
    grown.and(mount::detach(top).context(device))?;
    if kind == Kind::F2fs {
        run(&[device])?;
        if extent()? == before {
            return Err(error!(System, "{program} has left {device} as it was")
                .advice("its own message, before this one, may say why"));
        }
    }
    Ok(())
}

/// A kernel may refuse our writes to a device that is mounted, so the mount ends with the work.
fn while_mounted(device: &str, flags: MountFlags, work: impl Fn(&str) -> io::Result<()>) -> io::Result<()> {
    let top = stage::directory(Base::Data);
    mount::mount(device, top, "ext4", flags, "errors=remount-ro")?;
    work(top).and(mount::detach(top))
}
