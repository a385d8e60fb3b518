//! What this machine has: its volumes, its boot menu and the version that it runs.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;

use crate::ctl::host::{efi_variables, lvm};
use crate::ctl::payload::Version;
use crate::ctl::read::menu::{Entry, Menu};
use crate::ctl::read::uki::{self, Listing};
use crate::error::{Context, Result};
use crate::format::reader::Reader;

pub const GROUP: &str = "pool";
pub const DEFAULT_VARIABLE: &str = "LoaderEntryDefault";
pub const ONE_SHOT_VARIABLE: &str = "LoaderEntryOneShot";
const BOOT_MOUNTS: [&str; 3] = ["/efi", "/boot", "/boot/efi"];
const FAT_MAGIC: u32 = 0x4d44;

#[derive(Clone, Debug, Default)]
pub struct Device {
    /// As Nix names it.
    pub system: String,
    pub running: Option<Version>,
    pub group: lvm::Group,
    /// The volumes that are mounted, or under a mapping.
    pub in_use: Vec<String>,
    pub menu: Menu,
    pub esp: Esp,
}

/// Where a new UKI goes. Sizes are in bytes.
#[derive(Clone, Debug, Default)]
pub struct Esp {
    pub path: PathBuf,
    pub free: u64,
    pub cluster: u64,
    pub is_read_only: bool,
}

impl Device {
    pub fn read(esp: Option<&Path>) -> Result<Self> {
        let cmdline = fs::read("/proc/cmdline").context("cannot read /proc/cmdline")?;
        let running = Version::of_command_line(&String::from_utf8_lossy(&cmdline));
        let group = lvm::read(GROUP)?;
        let places = boot_partitions(esp)?;
        let menu = read_menu(&places)?;
        let home = menu.entries.iter().filter(|entry| running.is_some() && entry.boots == running);
        let home = home.filter_map(|entry| entry.path.ancestors().nth(3)).next();
        Ok(Self {
            system: format!("{}-linux", rustix::system::uname().machine().to_string_lossy()),
            in_use: group
                .volumes
                .iter()
                .map(|(name, _)| name.clone())
                .filter(|name| is_in_use(name))
                .collect(),
            esp: Esp::at(home.or(places.first().map(PathBuf::as_path)).unwrap_or(Path::new("/boot")))?,
            running,
            group,
            menu,
        })
    }
}

/// Not lvm's count of openers, which takes in udev's passing looks.
fn is_in_use(volume: &str) -> bool {
    let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
    rustix::fs::open(lvm::device(GROUP, volume), flags, Mode::empty())
        .is_err_and(|cause| cause == Errno::BUSY)
}

impl Esp {
    fn at(path: &Path) -> Result<Self> {
        let state = rustix::fs::statvfs(path).context(format_args!("cannot look at {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            free: state.f_bavail * state.f_frsize,
            cluster: state.f_frsize,
            is_read_only: state.f_flag.contains(StatVfsMountFlags::RDONLY),
        })
    }
}

/// The ESP, and any extended boot partition beside it. There is at least one.
fn boot_partitions(named: Option<&Path>) -> Result<Vec<PathBuf>> {
    // Looking inside sets off an automount.
    let has_efi = |path: &Path| path.join("EFI").is_dir();
    if let Some(path) = named {
        return has_efi(path).then(|| vec![path.into()]).ok_or_else(|| {
            error!(Missing, "{} has no directory EFI", path.display())
                .advice("mount the EFI system partition there")
        });
    }
    let is_fat = |path: &Path| rustix::fs::statfs(path).is_ok_and(|state| state.f_type as u32 == FAT_MAGIC);
    let mut places =
        Vec::from_iter(BOOT_MOUNTS.map(PathBuf::from).into_iter().filter(|it| has_efi(it) && is_fat(it)));
    // On FAT, /boot/efi is /boot/EFI.
    places.dedup_by_key(|path| fs::metadata(path).map(|found| found.dev()).ok());
    if places.is_empty() {
        return Err(error!(Missing, "no EFI system partition is mounted on {}", BOOT_MOUNTS.join(", "))
            .advice("mount it, or name its place with --esp-path"));
    }
    Ok(places)
}

fn read_menu(places: &[PathBuf]) -> Result<Menu> {
    let mut entries = Vec::new();
    for place in places {
        entries.extend(files(&place.join("EFI/Linux"), "efi")?.into_iter().map(unified));
        entries.extend(files(&place.join("loader/entries"), "conf")?.into_iter().map(listed));
    }
    let configured = || places.iter().find_map(|place| setting(&place.join("loader/loader.conf"), "default"));
    let default = efi_variables::read(DEFAULT_VARIABLE).or_else(configured);
    // Whatever has booted last is then the default, even if it has failed.
    let last = || {
        efi_variables::read("LoaderEntryLastBooted").or_else(|| efi_variables::read("LoaderEntrySelected"))
    };
    Ok(Menu {
        entries,
        default: default.map(|it| if it == "@saved" { last().unwrap_or(it) } else { it }),
        one_shot: efi_variables::read(ONE_SHOT_VARIABLE),
    })
}

fn files(directory: &Path, ending: &str) -> Result<Vec<Entry>> {
    if !directory.is_dir() {
        return Ok(Vec::new());
    }
    let list = || {
        let mut entries = Vec::new();
        for found in fs::read_dir(directory)? {
            let path = found?.path();
            if path.extension().is_some_and(|it| it.eq_ignore_ascii_case(ending)) && path.is_file() {
                entries.push(Entry { size: path.metadata()?.len(), path, ..Entry::default() });
            }
        }
        entries.sort_by(|one, other| one.path.cmp(&other.path));
        std::io::Result::Ok(entries)
    };
    list().context(format_args!("cannot read {}", directory.display()))
}

/// Its command line says what it boots, whatever its name: one from the factory has another.
fn unified(entry: Entry) -> Entry {
    let image = File::open(&entry.path).and_then(Reader::of_file).ok();
    let line = image.as_ref().and_then(|image| uki::command_lines(image).ok()?.into_iter().next());
    let boots =
        line.and_then(|line| Version::of_command_line(&line)).or_else(|| Version::of_uki_name(&entry.id()));
    Entry { listing: image.as_ref().and_then(uki::listing), boots, ..entry }
}

fn listed(entry: Entry) -> Entry {
    let value = |key| setting(&entry.path, key);
    let listing = Some(Listing { sort_key: value("sort-key"), version: value("version") });
    let boots = value("options").and_then(|words| Version::of_command_line(&words));
    Entry { listing, machine_id: value("machine-id"), boots, ..entry }
}

fn setting(file: &Path, key: &str) -> Option<String> {
    let text = fs::read(file).ok()?;
    let value = |line: &str| {
        let (word, value) = line.trim().split_once([' ', '\t'])?;
        (word == key).then(|| value.trim().trim_matches('"').to_owned())
    };
    String::from_utf8_lossy(&text).lines().rev().find_map(value)
}
