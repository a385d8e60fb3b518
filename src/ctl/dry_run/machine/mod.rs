//! A machine made of image files: it takes note of each action, and fails where a real one would.

mod composefs;
pub mod contents;
pub mod drivers;
mod keys;
pub mod mounts;
mod verity;
mod volumes;

use std::rc::Rc;

use contents::Contents;
use drivers::Drivers;
use keys::{Inside, Keys};
use mounts::Mounts;
use volumes::Volumes;

use super::inputs::Options;
use super::inputs::initramfs::Initramfs;
use crate::ctl::read::file_system::LargeFiles;
use crate::error::{Error, Reason, Result};
use crate::files::{Directory, Files};
use crate::format::luks::Secret;
use crate::format::reader::{Reader, Source};
use crate::plan::{Action, Base, Fsck, RESET_MARKER, Step, StepKind, Tool, Unlock};
use crate::sequence::Machine;
use crate::settings::{Settings, Stage, is_on_ubi};
use crate::volume::{BlockDevice, Disks};

pub struct Images<'a> {
    settings: &'a Settings,
    initramfs: &'a Initramfs,
    reads_every_block: bool,
    pub volumes: Volumes,
    keys: Keys<'a>,
    unannounced: Vec<BlockDevice>,
    pub drivers: Drivers<'a>,
    pub mounts: Mounts,
    pub steps: Vec<Taken>,
    /// What only the real boot can find out.
    pub unchecked: Vec<String>,
    /// Whether there is a volume that we cannot look into.
    pub is_partial: bool,
    /// How many of the steps hold whatever is inside such a volume.
    pub certain_steps: usize,
    pub waits_for_ever: bool,
}

/// A step of the boot, as far as it got.
pub struct Taken {
    pub kind: StepKind,
    pub name: String,
    pub why: String,
    pub actions: Vec<String>,
    pub is_checked: bool,
    pub has_failed: bool,
}

impl Taken {
    pub fn new(kind: StepKind, name: &str, why: &str) -> Self {
        Self {
            kind,
            name: name.into(),
            why: why.into(),
            actions: Vec::new(),
            is_checked: true,
            has_failed: false,
        }
    }
}

impl<'a> Images<'a> {
    pub fn new(
        disks: Vec<BlockDevice>,
        settings: &'a Settings,
        initramfs: &'a Initramfs,
        options: &Options,
        stand_in: Option<Secret>,
    ) -> Self {
        let top = options.rootfs.clone().map(|top| if settings.root.is_usr { top.join("usr") } else { top });
        let mut volumes = Volumes::default();
        volumes.sources.rootfs = top.map(|top| Rc::new(Directory(top)) as Rc<dyn LargeFiles>);
        Self {
            settings,
            initramfs,
            reads_every_block: options.verify,
            volumes,
            keys: Keys { initramfs: initramfs.packed.as_ref(), stand_in },
            unannounced: disks,
            drivers: Drivers::of(initramfs.packed.as_ref(), &settings.modules),
            mounts: Mounts::new(),
            steps: Vec::new(),
            unchecked: Vec::new(),
            is_partial: false,
            certain_steps: 0,
            waits_for_ever: false,
        }
    }

    fn simulate(&mut self, action: &Action) -> Result<()> {
        self.drivers.check(action)?;
        match action {
            Action::Refuse(error) => return Err(error.clone()),
            Action::Map(mapping) if mapping.target == "verity" => {
                self.volumes.add_verified(mapping);
                if self.reads_every_block && !verity::verify(mapping, &self.volumes)? {
                    self.doubt(&format!(
                        "the blocks of {}: only the kernel can compute its tree",
                        mapping.name
                    ));
                }
            }
            Action::Mount(mount) if mount.to.base != Base::Root => self.volumes.mount(mount)?,
            Action::Composefs(wanted) => {
                let physical = self.mounts.origins(&wanted.image).pop();
                let physical = physical.and_then(|origin| self.volumes.reader(&origin.device));
                composefs::check(wanted, &self.contents(Base::Image), physical)?;
                self.drivers.check_composefs(wanted)?;
                if wanted.requires_verity {
                    self.doubt(
                        "that the composefs image and its objects have fs-verity, and the objects are intact",
                    );
                }
            }
            Action::Reset { .. } => self.look_for_reset(),
            Action::Seed { from, to } if self.contents(to.base).node(&to.path) == Ok(None) => {
                self.mounts.fill(to, from)
            }
            Action::TryVerity(_) => {
                self.doubt("the root hash: only the kernel can compute or repair this tree")
            }
            Action::WriteProtect { disk, .. } => {
                self.doubt(&format!("that {disk} is an eMMC that can protect its table"))
            }
            Action::Check(Fsck { program, device, .. }) => {
                self.doubt(&format!("what {program} finds on {device}"))
            }
            Action::AwaitToken(luks) => {
                self.doubt(&format!("that the hardware gives the key of {}", luks.name))
            }
            Action::Format { program, device, .. } => {
                self.volumes.formatted.push(device.clone());
                self.assume_in_root(program)
            }
            Action::Resize { program, .. } => self.assume_in_root(program),
            Action::Encrypt(work) => self.assume_in_root(&work.cryptsetup),
            _ if needs_image_files(action) && !self.knows_image() => {
                self.mark(|step| step.is_checked = false)
            }
            _ => {}
        }
        self.mounts.apply(action);
        if let Action::Mount(mount) = action
            && self.volumes.formatted.contains(&mount.source)
        {
            self.mounts.fill(&mount.to, &[]);
        }
        Ok(())
    }

    fn look_for_reset(&mut self) {
        let (data, marker) = (self.contents(Base::Data), format!("/{}", RESET_MARKER.to_string_lossy()));
        if data.knows(&marker) && matches!(data.node(&marker), Ok(Some(_))) {
            log::warn!("factory reset: the data has {marker}, so this boot will empty it");
            self.mounts.fill(&Base::Data.top(), &[]);
        }
    }

    fn knows_image(&self) -> bool {
        self.contents(Base::Image).knows("/")
    }

    pub fn contents(&self, base: Base) -> Contents {
        let init = self.settings.init.as_deref().unwrap_or("sbin/init");
        let init =
            init.split('/').filter(|part| !matches!(*part, "" | ".")).flat_map(|part| ["/", part]).collect();
        Contents { base, mounts: self.mounts.clone(), sources: self.volumes.sources.clone(), init }
    }

    fn assume_in_root(&mut self, program: &Tool) {
        if program.tree.is_some() && !self.knows_image() {
            self.doubt(&format!("that the root has {}", program.path.trim_start_matches("/sbin/")));
        }
    }

    fn mark(&mut self, change: impl FnOnce(&mut Taken)) {
        self.steps.last_mut().map(change);
    }

    fn doubt(&mut self, what: &str) {
        self.mark(|step| step.is_checked = false);
        self.unchecked.push(what.into());
    }

    /// The error by which the sequence goes on without a volume that we cannot look into.
    fn give_up_on(&mut self, cause: String) -> Error {
        self.certain_steps = self.steps.len();
        self.unchecked.push(cause.clone());
        self.is_partial = true;
        error!(Unchecked, "{cause}")
    }

    /// Why a device that is `missing` may well be there in the boot.
    fn beyond_images(&self, missing: &Error) -> Option<String> {
        let has_ubi = self.initramfs.require("ubi").is_ok();
        if self.settings.word("dm_mod.create").is_some() && !self.drivers.is_a_module("dm-mod") {
            Some("the mappings of dm-mod.create=: pass what one holds as dm-0=FILE".into())
        } else if has_ubi && (!self.settings.flash.is_empty() || self.settings.paths().any(is_on_ubi)) {
            Some("the volumes of UBI, which only the kernel can read".into())
        } else if let Some(Reason::NoDevice(path)) = missing.reason()
            && path.starts_with("/dev/dm-")
            && !self.settings.luks.is_empty()
        {
            Some(format!("which mapping is {path}"))
        } else {
            None
        }
    }
}

struct Zeros;

impl Source for Zeros {
    fn fill(&self, _: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        buffer.fill(0);
        Ok(())
    }
}

/// Whether the planner chose `action` by what it took the image to hold.
fn needs_image_files(action: &Action) -> bool {
    let place = match action {
        Action::Bind { from, .. } if from.base == Base::Image => from,
        Action::Bind { to, .. } | Action::Overlay { to, .. } => to,
        Action::Mount(mount) => &mount.to,
        _ => return false,
    };
    matches!(place.base, Base::Image | Base::Root) && place.path != "/"
}

impl Machine for Images<'_> {
    fn new_disks(&mut self) -> Vec<BlockDevice> {
        std::mem::take(&mut self.unannounced)
    }

    fn wait(&mut self, missing: Error, limit: Option<u32>) -> Result<()> {
        let suffix = limit.map(|seconds| format!(" after {seconds} s")).unwrap_or_default();
        self.waits_for_ever = limit.is_none() && self.beyond_images(&missing).is_none();
        Err(self.confirm_missing(missing.suffixed(&suffix)))
    }

    fn confirm_missing(&mut self, missing: Error) -> Error {
        self.beyond_images(&missing).map_or(missing, |cause| self.give_up_on(cause))
    }

    fn look_at(&mut self, disks: &Disks) {
        self.volumes.look_at(disks);
    }

    fn begin(&mut self, step: &Step) {
        self.steps.push(Taken::new(step.kind, &step.name, &step.why));
    }

    fn perform(&mut self, action: &Action) -> Result<()> {
        let outcome = self.simulate(action);
        self.mark(|step| {
            step.actions.push(action.to_string());
            step.has_failed = outcome.is_err();
        });
        outcome
    }

    fn preload(&mut self, _: &[String]) {}

    fn read_mapping(&mut self, unlock: &Unlock, encrypted: &Reader) -> Result<Reader> {
        let name = &unlock.luks.name;
        match self.keys.open(unlock, encrypted, &self.contents(Base::Image)) {
            Ok(Inside::Plain(plain)) => Ok(plain),
            Ok(Inside::Unknown(why)) => {
                self.mark(|step| step.is_checked = false);
                Err(self.give_up_on(format!("what is inside {name}: {why}")))
            }
            Err(error) => {
                self.mark(|step| step.has_failed = true);
                Err(error.about(format_args!("cannot unlock {name}")))
            }
        }
    }

    fn read_new_mapping(&mut self, _: &str, size: u64) -> Result<Reader> {
        Ok(Reader::new(Zeros, size))
    }

    fn files(&self, base: Base) -> Rc<dyn Files> {
        Rc::new(self.contents(base))
    }

    fn reach(&mut self, stage: Stage) {
        if stage == Stage::Data {
            self.certain_steps = self.steps.len();
        }
    }

    fn microseconds(&self) -> u64 {
        0
    }

    fn require(&self, feature: &str) -> Result<()> {
        self.initramfs.require(feature)
    }
}
