//! The init's own [`Sequence`], run on a machine made of image files, and what that showed apart from what
//! it could not know. Nothing here decides what a boot does.

mod checks;
mod inputs;
pub mod machine;
pub mod survey;
mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use checks::{board, handover, kernel};
pub use inputs::Options;
use inputs::disks;
pub use inputs::disks::Given;
use inputs::initramfs::Initramfs;
use machine::mounts::Mounts;
use machine::{Images, Taken};

use crate::ctl::read::boots::Entry;
use crate::ctl::read::input;
use crate::ctl::read::kernel_image::Identity;
use crate::ctl::read::modules::Kernel;
use crate::error::{Error, Kind, Result};
use crate::format::superblock;
use crate::plan::{Base, StepKind};
use crate::sequence::Sequence;
use crate::sequence::report::Report;
use crate::volume::{Disks, Volume};

pub struct DryRun {
    pub end: End,
    pub report: Report,
    pub disks: Disks,
    pub steps: Vec<Taken>,
    pub mounts: Mounts,
    pub unchecked: Vec<String>,
    pub warnings: Vec<String>,
    /// The modules that its actions ask for, by name or alias.
    pub drivers: BTreeSet<String>,
    /// Whether there is a volume that it could not look into.
    pub is_partial: bool,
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
pub fn run(options: &Options, entry: &Entry, given: &[Given]) -> Result<DryRun> {
    let kernel = entry.kernel.as_ref().map(|blob| Ok(Identity::of(&blob.bytes()?))).transpose()?.flatten();
    let mut initramfs = Initramfs::load(options, entry)?;
    check_inputs(&initramfs)?;
    let key = options
        .key_file
        .as_deref()
        .map(|path| input::parse(path, |key| Ok(key.to_vec().into())))
        .transpose()?;
    let (settings, settled) = initramfs.settings(entry.cmdline.as_bytes());
    let settled =
        kernel.as_ref().map_or(Ok(()), |it| kernel::check_fits_initramfs(it, &initramfs)).and(settled);
    initramfs.assume_keys(&settings);
    let tree = board::tree(entry)?;
    let (firmware, architecture) = (board::firmware(options, entry, tree.as_ref()), initramfs.architecture());

    let mut shunned = BTreeMap::new();
    let (machine, outcome, report, disks, mut warnings) = loop {
        let disks = disks::announce(given, &settings, &firmware, architecture.as_deref())?;
        let mut machine = Images::new(disks, &settings, &initramfs, options, key.clone());
        machine.volumes.shunned = shunned;
        let ((outcome, report, disks), warnings) = warnings::collect(|| {
            settings.log_warnings();
            machine.drivers.warn_of_unloadable();
            let mut sequence = Sequence::new(&mut machine, &settings, &firmware, &initramfs);
            (settled.clone().and_then(|()| sequence.run()), sequence.report, sequence.disks)
        });
        let root = machine.contents(Base::Root);
        let outcome =
            outcome.and_then(|inits| handover::first_that_runs(inits, &root, architecture.as_deref()));
        if !machine.volumes.shun_the_unreadable() {
            break (machine, outcome, report, disks, warnings);
        }
        shunned = machine.volumes.shunned;
    };
    let outcome = machine.volumes.damage().map_or(outcome, Err);

    let root = Rc::new(machine.contents(Base::Root));
    if let Some(kernel) =
        kernel.as_ref().filter(|_| outcome.is_ok() && root.knows("/") && report.layout != "ghaf")
    {
        warnings.extend(kernel::lack_of_modules(kernel, &initramfs, &*root));
    }
    if entry.kernel.is_some() && !initramfs.is_ours() {
        warnings.push(
            "this boot has no initramfs of slotinit's, so all here is only what slotinit would do".into(),
        );
    }
    let disk = report.device("disk").map_or("", |path| path.trim_start_matches("/dev/"));
    let disk = firmware.medium().map_or(disk, |medium| medium.mark);
    let own_modules = || Kernel::inside(root.clone(), &kernel.as_ref()?.release);
    let findings =
        tree.map(|tree| board::check(options, entry, &tree, &machine.drivers, own_modules(), disk));
    let findings = findings.transpose()?.unwrap_or_default();
    warnings.extend(findings.warnings);
    let mut unchecked = machine.unchecked;
    let end = match findings.failure.map_or(outcome, Err).map_err(|it| advise_on_lvm(it, &initramfs, &disks))
    {
        Ok(_) if settings.drill => End::Fails(error!(System, "slotinit.break=panic asked for this")),
        Ok(program) => End::Boots(program),
        Err(error) if error.kind() == Kind::Unchecked => {
            // For a volume, the machine has said so already.
            unchecked.extend((!machine.is_partial).then(|| error.cause().into()));
            End::Unknown
        }
        Err(error) if machine.waits_for_ever => End::Waits(error),
        Err(error) => End::Fails(error),
    };

    unchecked.extend(unknown_file_system(&report, &disks));
    unchecked.extend(
        machine
            .volumes
            .shunned
            .values()
            .map(|reason| format!("the files on {reason}; for the root's, pass --rootfs")),
    );
    unchecked.extend(machine.drivers.unchecked());
    unchecked.extend(findings.unchecked);
    unchecked.extend(initramfs.unchecked.clone());
    unchecked.extend(disks::unchecked(&settings));
    let unknown_kernel = entry.kernel.as_ref().filter(|_| kernel.is_none());
    unchecked.extend(
        unknown_kernel.map(|name| format!("that the initramfs fits {name}, whose format is unknown")),
    );

    let (drivers, is_partial) = (machine.drivers.wanted, machine.is_partial);
    let (steps, mounts) = (machine.steps, machine.mounts);
    let mut dry_run = DryRun { end, report, disks, steps, mounts, unchecked, warnings, drivers, is_partial };
    dry_run.forget_what_is_uncertain(machine.certain_steps);
    dry_run.add_the_search();
    // The boot had no need of them, but they belong in the drawing.
    dry_run.disks.add_logical_volumes();
    Ok(dry_run)
}

/// The slot that `entry` would boot, and the name that it expects of its disk, as far as they show.
pub fn foresee(entry: &Entry, image: &Given) -> (Option<String>, Option<String>) {
    let report = run(&Options::default(), entry, std::slice::from_ref(image)).map(|it| it.report);
    report.map(|report| (report.slot.clone(), report.device("disk").cloned())).unwrap_or_default()
}

/// Refuses what would otherwise pass for a fault of the boot.
fn check_inputs(initramfs: &Initramfs) -> Result<()> {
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
fn advise_on_lvm(error: Error, initramfs: &Initramfs, disks: &Disks) -> Error {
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

impl DryRun {
    /// For a boot that would not get as far as the init.
    pub fn failed(error: Error) -> Self {
        let (end, mounts) = (End::Fails(error), Mounts::new());
        let (report, disks, steps, unchecked, warnings, drivers, is_partial) = Default::default();
        Self { end, report, disks, steps, mounts, unchecked, warnings, drivers, is_partial }
    }

    /// Why a release gate would refuse a boot that has no error.
    pub fn flaws(&self) -> impl Iterator<Item = String> {
        let degraded = self.report.reasons().into_iter().map(|reason| format!("degraded: {reason}"));
        degraded.chain(self.unchecked.iter().map(|what| format!("unchecked: {what}")))
    }

    pub fn error(&self) -> Option<&Error> {
        match &self.end {
            End::Boots(_) | End::Unknown => None,
            End::Fails(error) | End::Waits(error) => Some(error),
        }
    }

    /// The sequence took each volume that we could not open for one that the boot cannot open.
    fn forget_what_is_uncertain(&mut self, certain_steps: usize) {
        let has_stopped = self.is_partial && matches!(self.end, End::Unknown);
        if !has_stopped && !self.report.degraded.iter().any(|reason| reason.kind() == Kind::Unchecked) {
            return;
        }
        self.report.degraded.clear();
        self.report.data_faults.clear();
        self.steps.truncate(certain_steps);
        self.mounts = Mounts::new();
        if self.error().is_none() {
            self.end = End::Unknown;
        }
    }

    /// The status lists the search for the root as a step, though a machine has no part in it.
    fn add_the_search(&mut self) {
        let search = self.report.steps.iter().enumerate().find(|(_, (kind, ..))| *kind == StepKind::FindRoot);
        if let Some((place, (kind, name, _))) = search.filter(|(place, _)| *place <= self.steps.len()) {
            self.steps
                .insert(place, Taken::new(*kind, name, "only one volume may fit the settings and hints"));
        }
    }
}
