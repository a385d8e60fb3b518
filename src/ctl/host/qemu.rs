//! Running the installed QEMU: a machine of some architecture with one disk, and no network.

use std::ffi::OsString;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Instant;

use crate::error::{Context, Error, Result};

pub struct Machine {
    /// As a program's ELF header has it.
    pub architecture: &'static str,
    program: &'static str,
    /// Debian's.
    package: &'static str,
    board: &'static str,
    emulated_processor: &'static str,
    pub console: &'static str,
}

#[rustfmt::skip]
const MACHINES: [Machine; 5] = [
    Machine { architecture: "x86_64", program: "x86_64", package: "x86", board: "q35", emulated_processor: "max", console: "ttyS0" },
    Machine { architecture: "i386", program: "i386", package: "x86", board: "q35", emulated_processor: "max", console: "ttyS0" },
    Machine { architecture: "aarch64", program: "aarch64", package: "arm", board: "virt", emulated_processor: "cortex-a76", console: "ttyAMA0" },
    Machine { architecture: "arm", program: "arm", package: "arm", board: "virt,highmem=off", emulated_processor: "cortex-a15", console: "ttyAMA0" },
    Machine { architecture: "riscv64", program: "riscv64", package: "misc (in Debian 13, qemu-system-riscv)", board: "virt", emulated_processor: "rv64", console: "ttyS0" },
];

/// A way to attach the disk.
pub struct Bus {
    /// How the disk's name starts.
    pub disk: &'static str,
    pub modules: &'static [&'static str],
    devices: &'static [&'static str],
}

const BUSES: [Bus; 6] = [
    Bus { disk: "vd", modules: &["virtio_pci", "virtio_blk"], devices: &["virtio-blk-pci"] },
    Bus { disk: "vd", modules: &["virtio_mmio", "virtio_blk"], devices: &["virtio-blk-device"] },
    Bus { disk: "nvme", modules: &["nvme"], devices: &["nvme,serial=0"] },
    Bus { disk: "sd", modules: &["ahci", "sd_mod"], devices: &["ahci,id=sata", "ide-hd,bus=sata.0"] },
    Bus {
        disk: "sd",
        modules: &["xhci-pci", "usb-storage", "sd_mod"],
        devices: &["qemu-xhci", "usb-storage"],
    },
    Bus { disk: "mmcblk", modules: &["sdhci-pci", "mmc_block"], devices: &["sdhci-pci", "sd-card"] },
];

impl Machine {
    pub fn of(architecture: &str) -> Result<&'static Self> {
        MACHINES.iter().find(|machine| machine.architecture == architecture).ok_or_else(|| {
            error!(Unsupported, "slotctl knows no QEMU machine for {architecture}").advice("run QEMU by hand")
        })
    }

    /// Each with all the modules that it takes here.
    pub fn buses(&self) -> Vec<(&'static Bus, Vec<&'static str>)> {
        let is_pc = self.board == "q35";
        let with_modules = |bus: &'static Bus| match (bus.modules.contains(&"virtio_mmio"), is_pc) {
            (true, true) => None,
            (false, false) => Some((bus, [&["pci-host-generic"], bus.modules].concat())),
            _ => Some((bus, bus.modules.into())),
        };
        BUSES.iter().filter_map(with_modules).collect()
    }

    pub fn may_use_kvm(&self) -> bool {
        let is_native = self.architecture == std::env::consts::ARCH;
        is_native && std::fs::File::options().read(true).write(true).open("/dev/kvm").is_ok()
    }

    /// Writes go to a snapshot that ends with QEMU.
    pub fn command(&self, uses_kvm: bool, disk: &Path, format: &str, bus: &Bus) -> Command {
        let mut qemu = Command::new(find(&format!("qemu-system-{}", self.program)));
        qemu.args([
            "-nodefaults",
            "-nic",
            "none",
            "-display",
            "none",
            "-no-reboot",
            "-m",
            "1024",
            "-M",
            self.board,
        ]);
        let (accelerator, processor) =
            if uses_kvm { ("kvm", "host") } else { ("tcg", self.emulated_processor) };
        qemu.args(["-accel", accelerator, "-cpu", processor]);
        let mut drive = OsString::from(format!("if=none,id=disk,snapshot=on,format={format},file="));
        drive.push(disk);
        qemu.arg("-drive").arg(drive);
        for (place, device) in (1..).zip(bus.devices) {
            let drive = if place == bus.devices.len() { ",drive=disk" } else { "" };
            qemu.arg("-device").arg(format!("{device}{drive}"));
        }
        qemu
    }

    pub fn cannot_start(&self, cause: std::io::Error) -> Error {
        let program = format!("qemu-system-{}", self.program);
        match cause.kind() {
            ErrorKind::NotFound => error!(Missing, "{program} is not installed")
                .advice(format!("install it: Debian's package is qemu-system-{}", self.package)),
            _ => error!(System, "cannot run {program}: {cause}"),
        }
    }
}

/// The program on the PATH, or else the one that the project's scripts have unpacked.
fn find(program: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let places = std::env::split_paths(&path).chain(unpacked_packages().into_iter().flatten());
    places.map(|place| place.join(program)).find(|file| is_executable(file)).unwrap_or_else(|| program.into())
}

fn is_executable(file: &Path) -> bool {
    file.is_file() && rustix::fs::access(file, rustix::fs::Access::EXEC_OK).is_ok()
}

/// Where scripts/lib/debian.sh has put the programs of each package that apt could not install.
fn unpacked_packages() -> Option<Vec<PathBuf>> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let caches = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let cache = variable("SLOTINIT_CACHE").or_else(|| Some(caches()?.join("slotinit")))?;
    // They run on the host's C library, so those of another release will not do.
    let release = std::fs::read_to_string("/etc/os-release").ok()?;
    let suite = release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME="))?;
    let packages = cache.join(format!("unpacked-{suite}")).read_dir().ok()?;
    Some(packages.flatten().map(|package| package.path()).collect())
}

/// A QEMU whose console we read. Dropping it ends that.
pub struct Running {
    qemu: Child,
    output: Receiver<Vec<u8>>,
}

pub enum Heard {
    Text(String),
    Silence,
    End,
}

impl Running {
    pub fn start(machine: &Machine, mut command: Command) -> Result<Self> {
        let (mut console, inlet) = std::io::pipe().context("cannot make a pipe")?;
        command.args(["-serial", "stdio"]).stdin(Stdio::null());
        command.stdout(inlet.try_clone().context("cannot make a pipe")?).stderr(inlet);
        let qemu = command.spawn().map_err(|cause| machine.cannot_start(cause))?;
        let (sender, output) = mpsc::sync_channel(64);
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = console.read(&mut buffer)
                && sender.send(buffer.get(..length).unwrap_or_default().to_vec()).is_ok()
            {}
        });
        Ok(Self { qemu, output })
    }

    pub fn listen(&self, until: Instant) -> Heard {
        // A console that never falls silent must not keep us past that.
        match until.checked_duration_since(Instant::now()).map(|left| self.output.recv_timeout(left)) {
            Some(Ok(bytes)) => Heard::Text(String::from_utf8_lossy(&bytes).replace('\r', "")),
            None | Some(Err(RecvTimeoutError::Timeout)) => Heard::Silence,
            Some(Err(RecvTimeoutError::Disconnected)) => Heard::End,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
