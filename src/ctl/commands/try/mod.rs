//! `slotctl try`

mod console;

use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use console::{Console, Ending};
use serde_json::json;

use crate::ctl::archive::{Archive, Unpacked};
use crate::ctl::dry_run::machine::drivers::Drivers;
use crate::ctl::dry_run::{self, Given, survey};
use crate::ctl::host::output::{self, RED, paint};
use crate::ctl::host::qemu::{Bus, Machine, Running};
use crate::ctl::host::scratch;
use crate::ctl::read::boots::{Blob, Entry};
use crate::ctl::read::elf::Architecture;
use crate::ctl::read::kernel_image::{Identity, inner_kernel};
use crate::error::{Context, Error, Plain, Result};
use crate::format::console_record;
use crate::settings::Modules;

const EXAMPLES: &str = "\
Examples:
  slotctl try disk.img.zst
  slotctl try disk.img --slot b --until login:
  slotctl try disk.img --kernel vmlinuz --initramfs initramfs.img --cmdline rauc.slot=A -- -m 2048

Exit status:
  0  the real init has started, and nothing is degraded
  1  anything else";
/// They would hide the console from us, or keep a panic from ending the run.
const REPLACED_WORDS: [&str; 5] = ["console", "quiet", "loglevel", "panic", "splash"];
const SLOT_WORDS: [&str; 3] = ["slotinit.slot", "rauc.slot", "androidboot.slot_suffix"];

/// Boot an image in QEMU, with no network and without writing to it
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A disk image: raw, compressed, Android sparse or qcow2
    image: PathBuf,

    /// The slot to boot [default: the image's own choice]
    #[arg(long, value_parser = ["a", "b"])]
    slot: Option<String>,

    /// The kernel [default: the image's own]
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,

    /// The initramfs [default: the image's own]
    #[arg(long, value_name = "FILE")]
    initramfs: Option<PathBuf>,

    /// The kernel command line [default: the image's own]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: Option<OsString>,

    /// Succeed only once the console shows this
    #[arg(long, value_name = "TEXT")]
    until: Option<String>,

    /// Give up after this long
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u32,

    /// Put the console on this terminal, and give no verdict; Ctrl-A X leaves
    #[arg(long, conflicts_with_all = ["json", "until"])]
    interactive: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// More arguments for QEMU
    #[arg(last = true, value_name = "QEMU-ARGUMENT")]
    qemu: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let image = Given::open(&args.image, None)?;
    let (entry, disk_name) = choose(&args, &image)?;
    let lacking = |what| error!(Missing, "{} has no {what}", entry.source).advice(format!("pass --{what}"));
    let kernel = entry.kernel.as_ref().ok_or_else(|| lacking("kernel"))?.bytes()?;
    let initramfs = entry.initramfs_bytes()?.ok_or_else(|| lacking("initramfs"))?;
    let archive = Unpacked::parse(&initramfs).map_err(|error| error.about("the initramfs"))?.archive;
    let machine = machine_for(&kernel, &archive)?;
    let bus = bus_for(machine, &archive, &disk_name)?;

    // QEMU's 64-bit boards cannot start a kernel that unpacks itself under EFI.
    let plain =
        matches!(machine.architecture, "aarch64" | "riscv64").then(|| inner_kernel(&kernel)).flatten();
    let keep = |bytes: Vec<u8>| scratch::copy(&mut bytes.as_slice(), &|cause| error!(System, "{cause}"));
    let (kernel, initramfs) = (keep(plain.unwrap_or(kernel))?, keep(initramfs)?);
    let (disk, format) = disk_file(image, bus)?;
    let command = |uses_kvm, is_watched| {
        let mut qemu = machine.command(uses_kvm, &scratch::path_of(&disk), format, bus);
        qemu.arg("-kernel").arg(scratch::path_of(&kernel)).arg("-initrd").arg(scratch::path_of(&initramfs));
        qemu.arg("-append").arg(cmdline(&entry, machine, is_watched)).args(&args.qemu);
        qemu
    };
    let watch = |uses_kvm, until| {
        let qemu = Running::start(machine, command(uses_kvm, true))?;
        Ok(Console::watch(&qemu, until, Duration::from_secs(args.timeout.into()), uses_kvm))
    };

    let until = if args.interactive { Some(console_record::TAG) } else { args.until.as_deref() };
    let under_kvm: Option<(Console, Ending)> =
        machine.may_use_kvm().then(|| watch(true, until)).transpose()?;
    let under_kvm = under_kvm.filter(|(_, ending)| *ending != Ending::KvmUnusable);
    if args.interactive {
        let status = command(under_kvm.is_some(), false).args(["-serial", "mon:stdio"]).status();
        let is_success = status.map_err(|cause| machine.cannot_start(cause))?.success();
        return Ok(if is_success { ExitCode::SUCCESS } else { ExitCode::FAILURE });
    }
    let uses_kvm = under_kvm.is_some();
    let (console, ending) = under_kvm.map_or_else(|| watch(false, until), Ok)?;
    report(&args, &entry, &console, &ending, uses_kvm)
}

/// The boot to try, and the name that it expects of its disk. QEMU has no firmware to name the slot, so we do.
fn choose(args: &Args, image: &Given) -> Result<(Entry, String)> {
    let is_all_given = args.kernel.is_some() && args.initramfs.is_some() && args.cmdline.is_some();
    let mut entries = match is_all_given {
        true => vec![Entry { source: "the options".into(), ..Entry::default() }],
        false => survey::entries(std::slice::from_ref(image))
            .map_err(|error| error.advice("pass --kernel, --initramfs and --cmdline"))?,
    };
    entries.sort_by_key(|entry| !entry.is_default);
    let mut foreseen = entries.into_iter().map(|entry| {
        let entry = Entry {
            kernel: args.kernel.clone().map(Blob::Host).or(entry.kernel),
            initramfs: args.initramfs.clone().map_or(entry.initramfs, |path| vec![Blob::Host(path)]),
            cmdline: args.cmdline.clone().unwrap_or(entry.cmdline),
            ..entry
        };
        let (slot, disk) = dry_run::foresee(&entry, image);
        (entry, slot, disk)
    });
    let first = foreseen.next().unwrap_or_default();
    let fits = |slot: &Option<String>| args.slot.is_none() || *slot == args.slot;
    let (mut entry, slot, disk) =
        if fits(&first.1) { first } else { foreseen.find(|it| fits(&it.1)).unwrap_or(first) };
    let wanted = args.slot.as_ref().or(slot.as_ref()).filter(|slot| matches!(slot.as_str(), "a" | "b"));
    if let Some(wanted) =
        wanted.filter(|wanted| entry.boot_partition.is_some() || slot.as_ref() != Some(wanted))
    {
        entry.cmdline = with_words(&entry, &SLOT_WORDS, &format!("slotinit.slot={wanted}")).into();
    }
    Ok((entry, disk.unwrap_or_default().replace("/dev/", "")))
}

/// Its command line, with `added` in place of the words that are `dropped`.
fn with_words(entry: &Entry, dropped: &[&str], added: &str) -> String {
    let line = entry.cmdline.to_string_lossy();
    let (own, for_init) = line.split_at(line.find(" -- ").unwrap_or(line.len()));
    let kept = own.split(' ').filter(|word| !dropped.contains(&word.split('=').next().unwrap_or_default()));
    format!("{} {added}{for_init}", Vec::from_iter(kept).join(" "))
}

fn cmdline(entry: &Entry, machine: &Machine, is_watched: bool) -> String {
    let watching = if is_watched { " loglevel=7 panic=-1 slotinit.log=debug" } else { "" };
    with_words(entry, &REPLACED_WORDS, &format!("console={}{watching}", machine.console))
}

fn machine_for(kernel: &[u8], archive: &Archive) -> Result<&'static Machine> {
    let of_init = || Some(Architecture::of(archive.data("/init")?)?.to_string());
    let architecture = Identity::of(kernel).map(|it| it.architecture).or_else(of_init).ok_or_else(|| {
        error!(Invalid, "neither the kernel nor the initramfs shows its architecture")
            .advice("check both files")
    })?;
    Machine::of(&architecture)
}

/// One that the initramfs can drive, and if possible that gives the disk the name that the boot expects.
fn bus_for(machine: &Machine, archive: &Archive, disk_name: &str) -> Result<&'static Bus> {
    let rules = Modules::default();
    let (drivers, mut buses) = (Drivers::of(Some(archive), &rules), machine.buses());
    buses.sort_by_key(|(bus, _)| !disk_name.starts_with(bus.disk));
    let driven = buses.iter().find(|(_, modules)| modules.iter().all(|name| drivers.may_have(name)));
    driven.map(|(bus, _)| *bus).ok_or_else(|| {
        let modules = buses.first().map(|(_, modules)| modules.join(",")).unwrap_or_default();
        error!(Missing, "the initramfs has no driver for any disk that QEMU offers")
            .advice(format!("build one with --module {modules} as well, and pass it with --initramfs"))
    })
}

fn disk_file(Given { mut image, .. }: Given, bus: &Bus) -> Result<(File, &'static str)> {
    // QEMU's SD card has no other sizes.
    let size = image.reader.size();
    let wanted = if bus.disk == "mmcblk" { size.next_power_of_two() } else { size };
    if let Some(file) = image.file.take().filter(|_| size == wanted) {
        return Ok(file);
    }
    let copy = image.copy()?;
    copy.set_len(wanted).context("cannot size the card")?;
    Ok((copy, "raw"))
}

fn report(
    args: &Args,
    entry: &Entry,
    console: &Console,
    ending: &Ending,
    uses_kvm: bool,
) -> Result<ExitCode> {
    let with_lines = |error| console.last_lines().into_iter().fold(error, Error::seen);
    let goal = args
        .until
        .as_ref()
        .map_or("the real init started".into(), |text| format!("the console showed `{text}`"));
    let error = match (console.failure.split_first(), ending) {
        (Some((cause, details)), _) => {
            Some(details.iter().fold(error!(Invalid, "boot failed: {cause}"), Error::seen))
        }
        _ if !console.degraded.is_empty() => {
            Some(console.degraded.iter().fold(error!(Invalid, "the boot is degraded"), Error::seen))
        }
        (_, Ending::Reached) => None,
        (_, Ending::Stopped) => Some(with_lines(error!(Invalid, "the machine stopped before {goal}"))),
        _ => Some(with_lines(error!(Invalid, "{} s passed before {goal}", args.timeout))),
    };
    match &error {
        _ if args.json => output::print_json(&json!({
            "version": 1,
            "boots": error.is_none(),
            "source": entry.source,
            "error": error.as_ref().map(output::error_json),
            "degraded": console.degraded,
            "init": console.init,
            "kvm": uses_kvm,
        })),
        Some(error) => output::print(format_args!("{} {error}\n", paint(RED, "slotinit:"))),
        None => {
            let started = console.init.iter().map(|init| format!("started {init}"));
            console
                .choice
                .iter()
                .map(|root| format!("booting {root}"))
                .chain(started)
                .try_for_each(|line| output::print(format_args!("slotinit: {}\n", Plain(&line))))
        }
    }?;
    Ok(if error.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
