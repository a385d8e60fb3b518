//! `slotctl explain`: a [dry run](crate::ctl::dry_run) of each boot, as text or JSON.

mod json;
mod stack;
mod text;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::ctl::dry_run::survey::{self, Surveyed};
use crate::ctl::dry_run::{self, Given, Options};
use crate::ctl::host::output;
use crate::ctl::read::boots::Entry;
use crate::error::{Error, Result};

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
#[derive(clap::Args)]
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
    fn options(&self) -> Options {
        Options {
            initramfs: self.initramfs.clone(),
            config: self.config.clone(),
            rootfs: self.rootfs.clone(),
            trees: self.trees.clone(),
            modules_dir: self.modules_dir.clone(),
            kernel: self.kernel.clone(),
            key_file: self.key_file.clone(),
            boot_mode: self.boot_mode,
            boot_partition: self.boot_partition,
            loader_partuuid: self.loader_partuuid.clone(),
            verify: self.verify,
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
    let options = args.options();
    let boots = match args.cmdline.clone() {
        Some(cmdline) => {
            let entry = options.amend(Entry { cmdline, is_default: true, ..Entry::default() });
            let dry_run = dry_run::run(&options, &entry, &given)?;
            match args.json {
                true => output::print_json(&json::of(&dry_run))?,
                false => text::print(&dry_run, args.verbose)?,
            }
            vec![Surveyed { entry, dry_run }]
        }
        None => {
            let boots = survey::run(&options, &given)?;
            match args.json {
                true => output::print_json(&json::of_all(&boots))?,
                false => text::print_all(&boots, args.verbose)?,
            }
            boots
        }
    };
    let working = boots.iter().filter(|boot| args.strict && boot.dry_run.error().is_none());
    let flaws = BTreeSet::from_iter(working.flat_map(|boot| boot.dry_run.flaws()));
    if !flaws.is_empty() {
        return Err(flaws.into_iter().fold(error!(Invalid, "--strict refuses this image"), Error::seen));
    }
    Ok(if boots.iter().any(Surveyed::fails) { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
