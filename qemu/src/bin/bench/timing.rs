//! Booting, and reading from the kernel's log what the initramfs has cost.

use rig::{Arch, Boot, Guest, Image, Text, Tree, host};

use crate::archives::{KERNEL, program};
use crate::table::Figure;

/// One instruction is one nanosecond, and idle time is real time. With `sleep=off`, each wait for the
/// disk would move the clock on to the next timer, by seconds on a busy host.
pub const INSTRUCTION_CLOCK: &[&str] = &["-icount", "shift=0,sleep=on"];

/// These would work in the background, and take turns with the unpacking.
const UNDISTURBED: &str = "initcall_blacklist=trace_eval_init,tracer_init_tracefs";

/// Times are in milliseconds.
pub struct Timing {
    unpacking: f64,
    /// From the start of `/init` to the start of the root's init.
    running: f64,
    pub peak_kib: f64,
    /// The places of all mounts but the kernel's own.
    mounts: Vec<String>,
}

/// A root whose init is the stopwatch. dracut wants an os-release in it.
pub fn root() -> Tree {
    Tree::probe()
        .copy(&host::program("probe", Arch::X86_64), "/sbin/probe")
        .copy(&program("stopwatch"), "/sbin/init")
        .file("/etc/os-release", "ID=bench\n")
        .with("mknod dev/kmsg c 1 11")
}

/// Boots a copy of `disk`. The kernel unpacks the archive in one go, so that its log times that too.
pub fn boot(disk: &Image, archive: &Image, cmdline: &str, qemu: &[impl AsRef<str>]) -> Guest {
    let boot = Boot::new(&disk.clone(), format!("quiet initramfs_async=0 {UNDISTURBED} {cmdline}"))
        .without_shortcuts();
    let guest =
        boot.kernel(KERNEL).initramfs(&archive.path()).qemu(qemu.iter().map(AsRef::as_ref)).start().guest();
    assert!(guest.status.is_null() || guest.degraded().is_empty(), "{}", guest.log);
    guest
}

/// The kernel's log.
pub struct Log(Text);

impl Log {
    pub fn of(guest: &Guest) -> Self {
        let log = guest.run("dmesg");
        if std::env::var_os("BENCH_LOGS").is_some() {
            eprintln!("{log}\n{}", guest.status);
        }
        Self(log)
    }

    fn line(&self, text: &str) -> &str {
        self.0.lines().find(|line| line.contains(text)).unwrap_or_else(|| panic!("no `{text}`"))
    }

    /// Milliseconds from the kernel's start to the first line with this text.
    pub fn at(&self, text: &str) -> f64 {
        1e3 * self.line(text)[1..].split(']').next().unwrap().trim().parse::<f64>().unwrap()
    }
}

impl Timing {
    pub fn of(guest: &Guest) -> Self {
        let log = Log::of(guest);
        let at = |text| log.at(text);
        Self {
            unpacking: at("Freeing initrd memory") - at("Trying to unpack rootfs"),
            running: at("stopwatch:") - at("Run /init"),
            peak_kib: log.line("stopwatch:").rsplit(' ').next().unwrap().parse().unwrap(),
            mounts: guest.tree().iter().map(|mount| mount.split(' ').next().unwrap().into()).collect(),
        }
    }
}

/// What each contender adds to a boot, from when the first of them, the floor, would start to run.
pub fn costs<const N: usize>(contenders: [Vec<Timing>; N]) -> [Figure; N] {
    let unpacking = Figure::from_iter(contenders[0].iter().map(|run| run.unpacking)).median();
    costs_beyond(unpacking, contenders)
}

/// The same with no floor: all of the unpacking counts.
pub fn whole_costs<const N: usize>(contenders: [Vec<Timing>; N]) -> [Figure; N] {
    costs_beyond(0.0, contenders)
}

fn costs_beyond<const N: usize>(unpacking: f64, contenders: [Vec<Timing>; N]) -> [Figure; N] {
    let cost = |run: &Timing| {
        assert_eq!(run.mounts, contenders[0][0].mounts, "the contenders have not done the same work");
        run.unpacking - unpacking + run.running
    };
    contenders.each_ref().map(|runs| runs.iter().map(cost).collect())
}
