//! `slotctl explain`: the init's own [`Sequence`](crate::sequence::Sequence), run on a machine
//! made of image files. Nothing here decides what a boot does.

mod blkdevparts;
mod board;
mod contents;
mod disks;
mod drivers;
mod initramfs;
mod json;
mod keys;
mod machine;
mod mounts;
mod rehearsal;
mod stack;
mod text;
mod warnings;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::output;
use crate::error::Result;

const EXAMPLES: &str = "\
Examples:
  slotctl explain disk.img --cmdline slotinit.slot=b --initramfs initramfs.img
  slotctl explain mmcblk0=sd.img --cmdline '' --boot-mode 1 --boot-partition 2 --rootfs rootfs/
  slotctl explain /dev/sdb --cmdline root=PARTLABEL=system_a --json | jq .mounts

Exit status:
  0  it would boot, as far as the inputs show
  1  it would not boot, or an input cannot be read";

/// Show what a boot would do with these disks, or the error that it would give
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An image or a block device, which is only read. NAME=FILE gives the kernel's name for it
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,

    /// The kernel command line
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: OsString,

    /// Take the config, keys, modules and the init's features from this initramfs
    #[arg(long, value_name = "FILE")]
    initramfs: Option<PathBuf>,

    /// Use this as /etc/slotinit.conf, in place of the initramfs's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The files of the root's image, to check its directories, shared paths and init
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

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let rehearsal = rehearsal::run(&args)?;
    match args.json {
        true => output::print_json(&json::of(&rehearsal))?,
        false => text::print(&rehearsal)?,
    }
    Ok(if rehearsal.error().is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
