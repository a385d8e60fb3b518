//! Running the boot on images, and telling what it showed from what it could not know.

use std::os::unix::ffi::OsStrExt;

use super::initramfs::Initramfs;
use super::machine::{Images, Taken};
use super::mounts::Mounts;
use super::{Args, board, disks, warnings};
use crate::ctl::input;
use crate::error::{Error, Kind, Result};
use crate::format::superblock;
use crate::sequence::Sequence;
use crate::sequence::report::Report;
use crate::volume::{Disks, Volume};

pub struct Rehearsal {
    pub end: End,
    pub report: Report,
    pub disks: Disks,
    pub steps: Vec<Taken>,
    pub mounts: Mounts,
    pub unchecked: Vec<String>,
    pub warnings: Vec<String>,
}

pub enum End {
    /// With the program that becomes PID 1.
    Boots(String),
    /// No fault so far, and the rest depends on a volume that we cannot look into.
    Unknown,
    Fails(Error),
    /// A bare `rootwait`, and a disk that is not among those given.
    Waits(Error),
}

/// An error is a fault of the inputs. One of the boot is in the [`End`].
pub fn run(args: &Args) -> Result<Rehearsal> {
    let mut initramfs = Initramfs::load(args)?;
    check_inputs(args, &initramfs)?;
    let key =
        args.key_file.as_deref().map(|path| input::parse(path, |key| Ok(key.to_vec().into()))).transpose()?;
    let (settings, settled) = initramfs.settings(args.cmdline.as_bytes());
    initramfs.assume_keys(&settings);
    let tree = board::tree(args)?;
    let firmware = board::firmware(args, tree.as_ref());
    let mut machine = Images::new(
        disks::open(args, &settings, &firmware, initramfs.architecture().as_deref())?,
        &settings,
        &initramfs,
        args.rootfs.as_deref(),
        key,
    );

    let ((outcome, report, disks), mut warnings) = warnings::collect(|| {
        settings.log_warnings();
        machine.drivers.warn_of_unloadable();
        let mut sequence = Sequence::new(&mut machine, &settings, &firmware, &initramfs);
        (settled.and_then(|()| sequence.run()), sequence.report, sequence.disks)
    });
    let disk = report.device("disk").map_or("", |path| path.trim_start_matches("/dev/"));
    let disk = firmware.medium().map_or(disk, |medium| medium.mark);
    let findings =
        tree.map(|tree| board::check(args, &tree, &machine.drivers, disk)).transpose()?.unwrap_or_default();
    warnings.extend(findings.warnings);
    let outcome = findings.failure.map_or(outcome, Err);
    let end = match outcome.map_err(|error| blame_lack_of_lvm(error, &initramfs, &disks)) {
        Ok(_) if settings.drill => End::Fails(error!(System, "slotinit.break=panic asked for this")),
        Ok(programs) => End::Boots(programs.into_iter().next().unwrap_or_default()),
        Err(error) if machine.waits_for_ever => End::Waits(error),
        Err(error) => End::Fails(error),
    };

    let mut unchecked = machine.unchecked;
    unchecked.extend(unknown_file_system(&report, &disks));
    unchecked.extend(
        args.rootfs.is_none().then(|| "the image's directories, links and init: pass --rootfs".into()),
    );
    unchecked.extend(machine.drivers.unchecked());
    unchecked.extend(findings.unchecked);
    unchecked.extend(initramfs.unchecked.clone());
    unchecked.extend(disks::unchecked(&settings));

    let mut rehearsal =
        Rehearsal { end, report, disks, steps: machine.steps, mounts: machine.mounts, unchecked, warnings };
    rehearsal.forget_what_follows_from(&machine.shut, machine.certain_steps);
    rehearsal.add_the_search();
    // The boot had no need of them, but they belong in the drawing.
    rehearsal.disks.add_logical_volumes();
    Ok(rehearsal)
}

/// Refuses what would otherwise pass for a fault of the boot.
fn check_inputs(args: &Args, initramfs: &Initramfs) -> Result<()> {
    if let Some(rootfs) = args.rootfs.as_ref().filter(|rootfs| !rootfs.is_dir()) {
        return Err(error!(Invalid, "--rootfs {} is not a directory", rootfs.display())
            .advice("name the directory that the root's image was made from"));
    }
    match initramfs.key_line() {
        Some(line) if initramfs.packed.is_none() => {
            Err(error!(Missing, "{line} names a file in the initramfs").advice("pass --initramfs as well"))
        }
        _ => Ok(()),
    }
}

fn volumes(disks: &Disks) -> impl Iterator<Item = &Volume> {
    disks.0.iter().flat_map(|disk| &disk.volumes).map(|volume| &**volume)
}

/// An init without LVM gives this advice by itself.
fn blame_lack_of_lvm(error: Error, initramfs: &Initramfs, disks: &Disks) -> Error {
    match initramfs.require("lvm") {
        Err(lack)
            if error.kind() == Kind::Missing && volumes(disks).any(|it| it.holds(superblock::Kind::Lvm)) =>
        {
            error.advice(lack.cause())
        }
        _ => error,
    }
}

fn unknown_file_system(report: &Report, disks: &Disks) -> Option<String> {
    let root = volumes(disks).find(|volume| report.device("system") == Some(&volume.path))?;
    matches!(root.superblock(), Ok(None)).then(|| {
        format!("that {} holds what rootfstype= says: slotinit knows no such superblock", root.name())
    })
}

impl Rehearsal {
    pub fn error(&self) -> Option<&Error> {
        match &self.end {
            End::Boots(_) | End::Unknown => None,
            End::Fails(error) | End::Waits(error) => Some(error),
        }
    }

    /// The sequence took each volume that we could not open for one that the boot cannot open.
    fn forget_what_follows_from(&mut self, shut: &[String], certain_steps: usize) {
        let follows = |message: &str| shut.iter().any(|cause| message.contains(cause));
        self.warnings.retain(|warning| !follows(warning));
        let has_failed = self.error().is_some_and(|error| follows(error.cause()));
        if !has_failed && !self.report.degraded.iter().any(|reason| follows(reason)) {
            return;
        }
        self.report.degraded.clear();
        self.steps.truncate(certain_steps);
        self.mounts = Mounts::new();
        if has_failed || self.error().is_none() {
            self.end = End::Unknown;
        }
    }

    /// The status lists the search for the root as a step, though a machine has no part in it.
    fn add_the_search(&mut self) {
        let search = self.report.steps.iter().enumerate().find(|(_, (name, _))| name == Sequence::SEARCH);
        if let Some((place, _)) = search.filter(|(place, _)| *place <= self.steps.len()) {
            self.steps.insert(
                place,
                Taken::new(Sequence::SEARCH, "only one volume may fit the settings and hints"),
            );
        }
    }
}
