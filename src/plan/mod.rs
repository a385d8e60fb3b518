//! What a boot does, as data. Planners make it; the init carries it out, and `slotctl explain` shows it.

mod api_mounts;
#[cfg(feature = "ostree")]
mod composefs;
mod describe;
#[cfg(feature = "luks")]
mod luks;
mod modules;
pub mod policy;
pub mod tools;

pub use api_mounts::{API_MOUNTS, ApiMount, api_mount_over, api_mount_points};
#[cfg(feature = "ostree")]
pub use composefs::Composefs;
#[cfg(feature = "luks")]
pub use luks::{Encrypt, KeySources, Unlock};
#[cfg(feature = "ctl")]
pub use modules::module_name;
pub use modules::{NO_DRIVER, NO_MAPPER, packing_advice, refused_table, unloadable};
pub use policy::StepKind;
pub use rustix::mount::MountFlags;
pub use tools::{PROGRAM_DIRECTORIES, Tool, Tools};

use crate::error::Error;
use crate::format::superblock::Kind;
use crate::format::table::{Partition, Patch};
use crate::settings::Repair;

/// In [`Base::Run`], where systemd unmounts nothing.
pub const HELD_DATA: &str = "/initramfs/data";

/// In [`Base::Run`], during a first boot alone: the data's `common`, with the machine-id for systemd.
pub const FIRST_BOOT: &str = "/slotinit/first-boot";

/// At the top of the data, it asks for a factory reset.
pub const RESET_MARKER: &std::ffi::CStr = c"factory-reset";

#[cfg(feature = "ostree")]
pub const OSTREE_STATE: &str = "/run/ostree-booted";

pub type Plan = Vec<Step>;

/// Actions that succeed or fail together.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub kind: StepKind,
    /// Reads on from "cannot": `mount the root`.
    pub name: String,
    pub why: String,
    pub actions: Vec<Action>,
    /// Taken in its place where it fails and the boot goes on.
    pub fallback: Option<Box<Step>>,
}

/// Each checks the real state first, so that it is safe to repeat after a power cut.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Fails, for a reason that the planner could already see.
    Refuse(Error),

    /// Makes the kernel's view of a partition agree with the table that we read.
    Partition {
        disk: String,
        device: String,
        entry: Partition,
    },
    Map(Mapping),
    /// Maps, reads the first block and unmaps: the kernel checks a hash that we cannot compute.
    TryVerity(Mapping),
    /// Lengthens a mapping that we made.
    Extend {
        name: String,
        size: u64,
    },
    #[cfg(feature = "luks")]
    Unlock(Box<Unlock>),
    #[cfg(feature = "luks")]
    Encrypt(Box<Encrypt>),
    /// Gives a TPM or a security key time to appear. Its absence is for the next action to report.
    #[cfg(feature = "luks")]
    AwaitToken(Box<crate::settings::Luks>),
    /// Extends PCR 11 with the name of a phase of the boot.
    #[cfg(feature = "luks")]
    Measure {
        program: Tool,
        phase: &'static str,
    },
    /// Gives a UBI volume the block device that any file system but UBIFS needs.
    #[cfg(feature = "ubi")]
    FlashBlockDevice {
        volume: String,
    },
    /// Has the kernel refuse writes to a device until the next boot.
    Protect {
        device: String,
    },
    /// Has an eMMC itself refuse writes to its first `size` bytes, until it loses power.
    WriteProtect {
        disk: String,
        size: u32,
    },
    Patch {
        device: String,
        patches: Vec<Patch>,
    },

    /// Moves a clock that is plainly wrong up to when a file system was last used.
    AdvanceClock {
        created: u64,
        last_used: u64,
    },
    Check(Fsck),
    /// Makes a file system that fills the device, as large as that is by then.
    Format {
        program: Tool,
        device: String,
        fstype: String,
        label: String,
        /// That of the file system which it replaces.
        uuid: Option<String>,
    },
    /// Reads all of a device, to tell damage from a fault of the hardware.
    ReadAll {
        device: String,
    },
    /// Extends an ext4 that is not mounted to the size that its device has by then.
    GrowFileSystem {
        device: String,
        block_size: u64,
    },
    /// The same for another kind of file system, by its own program.
    Resize {
        program: Tool,
        device: String,
        kind: Kind,
    },
    /// Makes an ext4 whole again after a power cut in its growth.
    FinishGrowth {
        device: String,
    },

    Mount(Mount),
    /// If anything is mounted there.
    Unmount(Base),
    Bind {
        from: Place,
        to: Place,
    },
    /// With [`MountFlags::BIND`] it changes that one mount, and otherwise the whole file system.
    #[cfg_attr(not(feature = "ostree"), expect(dead_code))]
    Remount {
        at: Place,
        flags: MountFlags,
    },
    Overlay {
        lower: Place,
        upper: Place,
        work: Place,
        to: Place,
    },
    /// Makes `/`.
    #[cfg(feature = "ostree")]
    Composefs(Box<Composefs>),

    /// Empties the data partition, if its marker file asks for that.
    Reset {
        keep: Vec<String>,
    },
    /// Copies a directory, or one over another, unless `to` exists. With nothing to copy, `to` is
    /// made empty.
    Seed {
        from: Vec<Place>,
        to: Place,
    },
    /// Makes an overlay's upper directory, with the owner and mode of `like`, unless it exists.
    Layer {
        like: Place,
        at: Place,
    },
    Own {
        at: Place,
        group: u32,
        mode: u32,
    },
    /// Copies the files that `to` lacks or, with `overwrite`, holds in another version. With
    /// `overwrite`, owners, modes and xattrs count as well.
    Push {
        from: Place,
        to: Place,
        overwrite: bool,
        except: Vec<String>,
        /// Of the image, where any other image is sure to have another.
        identity: Option<Vec<u8>>,
    },
    /// Makes the directory `at` as hard to pass as each of `like`.
    Restrict {
        at: Place,
        like: Vec<Place>,
        /// Whether its mode counts at its own path in the root too.
        is_bound: bool,
    },
    MachineId {
        at: Place,
    },
    /// Makes a symlink, unless something is there.
    Symlink {
        at: Place,
        target: String,
    },
    /// Lists the paths made by this boot, for systemd to give them SELinux labels.
    Relabel,

    /// Writes under /run or /dev, which the real system inherits.
    Write {
        path: String,
        contents: Vec<u8>,
    },
    Link {
        path: String,
        target: String,
    },
    /// Writes [`OSTREE_STATE`]: these facts, and the device and inode by which libostree knows a deployment.
    #[cfg(feature = "ostree")]
    OstreeState {
        deployment: Place,
        facts: Vec<(&'static str, crate::format::gvariant::Value)>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Fsck {
    pub program: Tool,
    pub device: String,
    pub force: bool,
    pub repair: Repair,
    /// Whether its superblock or the kernel has shown a fault.
    pub is_suspect: bool,
    /// Whether a checker that gives up on that fault forbids the mount. A root has no RAM to fall back on.
    pub is_strict: bool,
}

/// What a plan makes of `/`, where that is a composefs.
#[derive(Clone, Copy)]
pub struct Composed {
    pub is_signed: bool,
    pub is_writable: bool,
}

impl Composed {
    pub fn by(plan: &[Step]) -> Option<Self> {
        plan.iter().flat_map(|step| &step.actions).find_map(|action| match action {
            #[cfg(feature = "ostree")]
            Action::Composefs(it) => {
                Some(Self { is_signed: it.digest.is_some(), is_writable: it.is_writable })
            }
            _ => None,
        })
    }
}

/// The trees that a root is put together from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    /// The root's file system, with nothing mounted on it.
    Image,
    /// The data partition.
    Data,
    /// A tmpfs that stands in for the data partition.
    Ram,
    /// /run, which the real system inherits.
    Run,
    /// What will be `/`.
    Root,
}

/// A path that cannot lead out of its base. In [`Base::Root`] it may pass no symlink at all: the
/// planner has resolved the image's own, so any other is the data partition's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub base: Base,
    /// Starts with `/`.
    pub path: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub source: String,
    /// Tried in order.
    pub types: Vec<String>,
    pub to: Place,
    pub flags: MountFlags,
    pub options: String,
    /// As the kernel does for a root, settle for read-only where the device takes no writes.
    pub or_read_only: bool,
}

/// A device-mapper device, at `/dev/mapper/<name>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub name: String,
    /// A second name in /dev/mapper.
    pub alias: Option<String>,
    pub uuid: String,
    pub read_only: bool,
    /// `linear`, `crypt` or `verity`.
    pub target: &'static str,
    /// One after another: the size in bytes, and the target's parameters.
    pub segments: Vec<(u64, String)>,
}

impl Step {
    pub fn new(
        kind: StepKind,
        name: impl Into<String>,
        why: impl Into<String>,
        actions: Vec<Action>,
    ) -> Self {
        Self { kind, name: name.into(), why: why.into(), actions, fallback: None }
    }

    /// A step that the planner can already see failing.
    pub fn refused(kind: StepKind, name: impl Into<String>, why: impl Into<String>, error: Error) -> Self {
        Self::new(kind, name, why, vec![Action::Refuse(error)])
    }

    pub fn with_fallback(self, fallback: Self) -> Self {
        Self { fallback: Some(fallback.into()), ..self }
    }
}

impl Action {
    /// The device whose speed it depends on.
    pub fn device(&self) -> Option<&str> {
        match self {
            Self::Patch { device, .. }
            | Self::Check(Fsck { device, .. })
            | Self::Format { device, .. }
            | Self::ReadAll { device }
            | Self::GrowFileSystem { device, .. }
            | Self::Resize { device, .. }
            | Self::FinishGrowth { device } => Some(device),
            Self::Mount(mount) if mount.source.starts_with('/') => Some(&mount.source),
            #[cfg(feature = "luks")]
            Self::Unlock(unlock) => Some(&unlock.device),
            #[cfg(feature = "luks")]
            Self::Encrypt(encrypt) => Some(&encrypt.device),
            _ => None,
        }
    }

    pub fn write(path: impl Into<String>, contents: impl Into<Vec<u8>>) -> Self {
        Self::Write { path: path.into(), contents: contents.into() }
    }
}

impl Base {
    pub fn at(self, path: &str) -> Place {
        Place { base: self, path: path.into() }
    }

    pub fn top(self) -> Place {
        self.at("/")
    }
}

impl Place {
    pub fn join(&self, name: &str) -> Self {
        Self { base: self.base, path: format!("{}/{name}", self.path.trim_end_matches('/')) }
    }
}

impl Mount {
    pub fn new(source: &str, fstype: &str, to: Place, flags: MountFlags, options: &str) -> Self {
        Self {
            source: source.into(),
            types: vec![fstype.into()],
            to,
            flags,
            options: options.into(),
            or_read_only: false,
        }
    }
}

pub fn mapper_path(name: &str) -> String {
    format!("/dev/mapper/{name}")
}

/// Whether `path` is `directory` or lies below it. Both are absolute and canonical.
pub fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory.trim_end_matches('/'))
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
