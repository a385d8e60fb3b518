//! `slotctl explain`: the init's own [`Sequence`](crate::sequence::Sequence), run on a machine
//! made of image files. Nothing here decides what a boot does.

mod blkdevparts;
mod blocks;
mod board;
mod composefs;
mod contents;
pub mod disks;
pub mod drivers;
mod handover;
mod initramfs;
mod json;
mod kernel;
mod keys;
mod machine;
mod mounts;
mod rehearsal;
mod stack;
pub mod survey;
mod text;
pub mod usage;
mod volumes;
mod warnings;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::ctl::host::output;
use crate::ctl::read::boots::{Blob, Entry};
use crate::error::{Error, Result};
use disks::Given;
use survey::Surveyed;

const EXAMPLES: &str = "\
Examples:
  slotctl explain disk.img.zst --strict
  slotctl explain disk.img --cmdline slotinit.slot=b --initramfs initramfs.img
  slotctl explain mmcblk0=sd.img --cmdline '' --boot-mode 1 --boot-partition 2 --rootfs rootfs/
  slotctl explain /dev/sdb --cmdline root=PARTLABEL=system_a --json | jq .mounts

Exit status:
  0  every boot would work, as far as the inputs show
  1  one would not, --strict refuses one, or an input cannot be read";

/// Show what each boot of these disks would do, or the error that it would give
#[derive(clap::Args, Default)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An image (raw, compressed, Android sparse or qcow2) or a block device, which is only read. NAME=FILE gives the kernel's name for it
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,

    /// The kernel command line [default: that of each boot on the disks]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: Option<OsString>,

    /// Take the config, keys, modules and the init's features from this initramfs
    #[arg(long, value_name = "FILE")]
    initramfs: Option<PathBuf>,

    /// Use this as /etc/slotinit.conf, in place of the initramfs's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Take the root's files from here, and not from its image
    #[arg(long, value_name = "DIR")]
    rootfs: Option<PathBuf>,

    /// The board's device tree, then its overlays: for the drivers of its disk, and the Raspberry Pi's hints
    #[arg(long = "dtb", value_name = "FILE")]
    trees: Vec<PathBuf>,

    /// The kernel's modules, to tell which of them the board needs [default: those of --rootfs]
    #[arg(long, value_name = "DIR", requires = "trees")]
    modules_dir: Option<PathBuf>,

    /// The kernel's image, to tell which drivers are built in [default: the one beside the modules]
    #[arg(long, value_name = "FILE", requires = "trees")]
    kernel: Option<PathBuf>,

    /// The LUKS key that a keyscript would print, or a person would type
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    /// The disks' logical sector size [default: a block device's own, else 512]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = PossibleValuesParser::new(["512", "1024", "2048", "4096"]).try_map(|it| it.parse::<u32>()))]
    sector_size: Option<u32>,

    /// The Raspberry Pi firmware's boot mode: 1 SD card, 4 or 5 USB, 6 NVMe
    #[arg(long, value_name = "N")]
    boot_mode: Option<u32>,

    /// The partition that the Raspberry Pi firmware booted from
    #[arg(long, value_name = "N")]
    boot_partition: Option<u32>,

    /// The partition that an EFI boot loader started from (LoaderDevicePartUUID)
    #[arg(long, value_name = "UUID")]
    loader_partuuid: Option<String>,

    /// Fail on anything that is degraded or unchecked
    #[arg(long)]
    strict: bool,

    /// Read every block of a verified volume against its hash tree
    #[arg(long)]
    verify: bool,

    /// Show the routine steps too
    #[arg(long)]
    verbose: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    /// What the options name takes the place of an entry's own.
    fn amend(&self, entry: Entry) -> Entry {
        let trees = Vec::from_iter(self.trees.iter().cloned().map(Blob::Host));
        Entry {
            initramfs: self.initramfs.clone().map_or(entry.initramfs, |path| vec![Blob::Host(path)]),
            trees: if trees.is_empty() { entry.trees } else { trees },
            ..entry
        }
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    if let Some(rootfs) = args.rootfs.as_ref().filter(|rootfs| !rootfs.is_dir()) {
        return Err(error!(Invalid, "--rootfs {} is not a directory", rootfs.display())
            .advice("name the directory that the root's image was made from"));
    }
    let given =
        args.disks.iter().map(|disk| Given::open(disk, args.sector_size)).collect::<Result<Vec<_>>>()?;
    let boots = match args.cmdline.clone() {
        Some(cmdline) => {
            let entry = args.amend(Entry { cmdline, is_default: true, ..Entry::default() });
            let rehearsal = rehearsal::run(&args, &entry, &given)?;
            match args.json {
                true => output::print_json(&json::of(&rehearsal))?,
                false => text::print(&rehearsal, args.verbose)?,
            }
            vec![Surveyed { entry, rehearsal }]
        }
        None => {
            let boots = survey::run(&args, &given)?;
            match args.json {
                true => output::print_json(&json::of_all(&boots))?,
                false => text::print_all(&boots, args.verbose)?,
            }
            boots
        }
    };
    let working = boots.iter().filter(|boot| args.strict && boot.rehearsal.error().is_none());
    let flaws = BTreeSet::from_iter(working.flat_map(|boot| boot.rehearsal.flaws()));
    if !flaws.is_empty() {
        return Err(flaws.into_iter().fold(error!(Invalid, "--strict refuses this image"), Error::seen));
    }
    Ok(if boots.iter().any(Surveyed::fails) { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The slot that `entry` would boot, and the name that it expects of its disk, as far as they show.
pub fn foresee(entry: &Entry, image: &Given) -> (Option<String>, Option<String>) {
    let report = rehearsal::run(&Args::default(), entry, std::slice::from_ref(image)).map(|it| it.report);
    report.map(|report| (report.slot.clone(), report.device("disk").cloned())).unwrap_or_default()
}
