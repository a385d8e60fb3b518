//! A dry run of every boot that the disks themselves describe.

use std::rc::Rc;

use super::{DryRun, Given, Options};
use crate::ctl::host::output;
use crate::ctl::read::boots::{self, Blob, Entry};
use crate::error::{Error, Reason, Result};
use crate::settings::Settings;
use crate::volume::{BlockDevice, Disk, NoKernel};

pub struct Surveyed {
    pub entry: Entry,
    pub dry_run: DryRun,
}

impl Surveyed {
    /// A factory image may have one slot that waits for the first update.
    pub fn is_spare(&self) -> bool {
        let has_no_files = self.entry.kernel.as_ref().is_some_and(Blob::is_on_empty_partition);
        let is_empty = |error: &Error| has_no_files || error.reason() == Some(&Reason::EmptySlot);
        !self.entry.is_default && self.dry_run.error().is_some_and(is_empty)
    }

    pub fn fails(&self) -> bool {
        self.dry_run.error().is_some() && !self.is_spare()
    }
}

pub fn run(options: &Options, given: &[Given]) -> Result<Vec<Surveyed>> {
    let survey = |entry| {
        let entry = options.amend(entry);
        let dry_run = super::run(options, &entry, given).unwrap_or_else(DryRun::failed);
        Surveyed { entry, dry_run }
    };
    Ok(entries(given)?.into_iter().map(survey).collect())
}

/// There is at least one.
pub fn entries(given: &[Given]) -> Result<Vec<Entry>> {
    let (mut entries, mut scripts, mut errors) = (Vec::new(), Vec::new(), Vec::new());
    for Given { path, image, .. } in given {
        let device = BlockDevice::new(
            "vda",
            String::new(),
            image.sector_size,
            image.reader.clone(),
            Rc::new(NoKernel),
        );
        let disk = Disk::new(device, &Settings::default());
        let mut boots = boots::find(&disk);
        entries.append(&mut boots.entries);
        scripts.append(&mut boots.scripts);
        errors.push(
            boots.unread.iter().fold(no_boot(&path.display(), &disk), |error, it| error.seen(it.cause())),
        );
    }
    let ask = "pass it with --cmdline, and that boot's initramfs with --initramfs";
    match (entries.is_empty(), scripts.first(), errors.into_iter().next()) {
        (true, Some(script), _) => {
            Err(error!(Unsupported, "the command line is made by {script}").advice(ask))
        }
        (true, _, Some(error)) => Err(error),
        (_, script, _) => {
            script.inspect(|script| output::note(format_args!("what {script} would boot is not explained")));
            Ok(entries)
        }
    }
}

fn no_boot(name: &dyn std::fmt::Display, disk: &Disk) -> Error {
    let whole = disk.volumes.first().filter(|whole| matches!(whole.table, Ok(None)));
    match whole.map(|whole| whole.superblock()) {
        Some(Ok(Some(found))) => error!(Invalid, "{name} is a bare {} volume, not a disk", found.kind.name())
            .advice(
                "name an image of the whole disk, or to boot this as it is, pass --cmdline root=/dev/vda",
            ),
        Some(_) => error!(Invalid, "{name} is no disk: it has no partition table")
            .advice("name an image of the whole disk"),
        None => disk
            .describe(error!(Missing, "{name} has no config.txt, boot loader entry, UKI or extlinux.conf"))
            .advice("pass the kernel's command line with --cmdline, and its initramfs with --initramfs"),
    }
}
