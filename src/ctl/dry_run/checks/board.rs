//! Whether the initramfs has the drivers that reach the boot disk of a board.

use std::collections::BTreeSet;

use crate::ctl::board::{self, Host, Medium, Need, Way};
use crate::ctl::dry_run::inputs::Options;
use crate::ctl::dry_run::machine::drivers::Drivers;
use crate::ctl::read::boots::Entry;
use crate::ctl::read::device_tree::{self, Tree};
use crate::ctl::read::kernel_image::KernelImage;
use crate::ctl::read::modules::Kernel;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::{Error, Result};
use crate::volume::Firmware;

/// The start of a disk's name, and the media that have such disks.
const MEDIA: [(&str, &[Medium]); 5] = [
    ("mmcblk", &[Medium::Sd, Medium::Emmc]),
    ("nvme", &[Medium::Nvme]),
    ("/usb", &[Medium::Usb]),
    ("sd", &[Medium::Usb, Medium::Sata, Medium::Ufs]),
    ("mtd", &[Medium::Nand, Medium::SpiFlash]),
];

#[derive(Default)]
pub struct Findings {
    pub failure: Option<Error>,
    pub warnings: Vec<String>,
    pub unchecked: Option<String>,
}

pub fn tree(entry: &Entry) -> Result<Option<Tree>> {
    let mut trees = device_tree::load(&entry.trees)?;
    if trees.len() > 1 {
        return Err(error!(Ambiguous, "--dtb names {} boards", trees.len()).advice("explain one at a time"));
    }
    Ok(trees.pop())
}

/// The options outrank the tree.
pub fn firmware(options: &Options, entry: &Entry, tree: Option<&Tree>) -> Firmware {
    let hint = |name| tree?.at("/chosen/bootloader")?.cell(name);
    Firmware {
        boot_mode: options.boot_mode.or(hint("boot-mode")),
        partition: options.boot_partition.or(entry.boot_partition).or(hint("partition")),
        loader_partuuid: options
            .loader_partuuid
            .as_deref()
            .or(entry.loader_partuuid.as_deref())
            .map(str::to_ascii_lowercase),
        // For all that we know.
        has_device_tree: true,
        is_measured: false,
    }
}

/// `disk` is the start of the boot disk's name, as far as it is known. `own` are the modules in the image's root.
pub fn check(
    options: &Options,
    entry: &Entry,
    tree: &Tree,
    packed: &Drivers,
    own: Option<Kernel>,
    disk: &str,
) -> Result<Findings> {
    let rootfs = options.rootfs.clone().map(Rootfs);
    let kernel = Kernel::find(options.modules_dir.as_deref(), rootfs.as_ref())?.or(own);
    let Some(kernel) = kernel.filter(|_| !entry.initramfs.is_empty()) else {
        let unchecked =
            "the board's drivers: pass --initramfs, and the kernel's modules in --modules-dir or --rootfs";
        return Ok(Findings { unchecked: Some(unchecked.into()), ..Findings::default() });
    };
    let media = MEDIA.iter().find(|(start, _)| disk.starts_with(start)).map(|(_, media)| *media);
    let drivers = match entry.kernel.as_ref().filter(|_| options.kernel.is_none()) {
        Some(image) => board::Drivers::new(&kernel).with_image(KernelImage::of(image.bytes()?)),
        None => board::drivers(&kernel, options.kernel.as_ref())?,
    };
    let mut ways =
        board::ways(tree, &drivers, &|_, medium| media.is_none_or(|media| media.contains(&medium)));
    ways.retain(|way| way.kind != Host::Watchdog);

    let is_lacking = |need: &&Need| !packed.has_module(&need.module);
    let is_fatal =
        |need: &Need| !need.one_of.is_empty() && need.one_of.iter().all(|it| !packed.has_module(it));
    let fault = |way: &Way, error: Error| {
        let mut modules = BTreeSet::new();
        let lacking = way.needs.iter().filter(is_lacking).filter(|need| modules.insert(need.module.as_str()));
        let error = lacking.fold(error, |error, need| error.seen(format!("{}: {}", need.module, need.why)));
        error.advice(format!("build it with --dtb, or with --module {}", Vec::from_iter(modules).join(",")))
    };
    let (cut_off, reached): (Vec<&Way>, Vec<&Way>) =
        ways.iter().partition(|way| way.needs.iter().any(is_fatal));
    let mut findings = Findings { warnings: board::driverless(tree, &ways), ..Findings::default() };
    let file = &tree.file;
    match (cut_off.first(), reached.is_empty()) {
        (Some(way), true) => {
            let error = error!(
                Missing,
                "no disk would appear: the initramfs cannot drive {} of {file}",
                way.host.name()
            );
            findings.failure = Some(fault(way, error));
        }
        (None, true) => findings.warnings.push(format!("{file} has no enabled host for the boot disk")),
        _ => {}
    }
    for way in cut_off.iter().skip(findings.failure.iter().count()) {
        let modules = BTreeSet::from_iter(
            way.needs.iter().filter(|need| is_fatal(need)).map(|need| need.module.as_str()),
        );
        findings.warnings.push(format!(
            "{} will have no disk without {}",
            way.host.name(),
            Vec::from_iter(modules).join(", ")
        ));
    }
    let is_doubtful = ways.iter().any(|way| !way.doubtful.is_empty());
    findings.unchecked =
        is_doubtful.then(|| "that the board's other drivers are built in: pass --kernel".into());
    Ok(findings)
}
