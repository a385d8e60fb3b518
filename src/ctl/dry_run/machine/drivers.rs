//! Whether the kernel will have the drivers for an action, and what it says when it has not.

use std::collections::BTreeSet;

use rustix::io::Errno;

use crate::ctl::archive::Archive;
use crate::ctl::read::kernel_features::{lacks_erofs_from_files, lacks_overlay_verity};
use crate::error::{Context, Result};
use crate::format::modules::{Index, MODULES, is_built_in};
use crate::plan::{
    Action, Composefs, NO_DRIVER, NO_MAPPER, module_name, packing_advice, refused_table, unloadable,
};
use crate::settings::Modules;

/// In [`Drivers::wanted`], for a volume whose cipher is yet to be chosen.
pub const ANY_CIPHER: &str = "dm-crypt with any cipher";

pub struct Drivers<'a> {
    /// One for each release that the initramfs has modules for.
    kernels: Vec<Kernel<'a>>,
    modules: &'a Modules,
    /// Needed, and neither known to be there nor to be missing.
    unknown: Vec<String>,
    /// All that an action has asked for, by name or alias.
    pub wanted: BTreeSet<String>,
}

struct Kernel<'a> {
    release: String,
    packed: Index<'a>,
    built_in: &'a str,
}

impl Kernel<'_> {
    /// `None` where only the list of what is built in could tell, and there is none.
    fn has(&self, driver: &str) -> Option<bool> {
        let module = match module_name(driver) {
            "ext2" | "ext3" => "ext4",
            module => module,
        };
        if self.packed.providers(driver).is_empty() { is_built_in(self.built_in, module) } else { Some(true) }
    }
}

/// What the init loads only once it sees the need.
fn later(action: &Action) -> Vec<String> {
    match action {
        Action::Composefs(_) => vec!["loop".into()],
        Action::Encrypt(_) => vec![ANY_CIPHER.into()],
        _ => Vec::new(),
    }
}

impl<'a> Drivers<'a> {
    pub fn of(initramfs: Option<&'a Archive>, modules: &'a Modules) -> Self {
        let mut kernels = Vec::new();
        if let Some(archive) = initramfs {
            for release in archive.files().list(MODULES).unwrap_or_default() {
                let text = |name| {
                    let bytes = archive.data(&format!("{MODULES}/{release}/modules.{name}"));
                    str::from_utf8(bytes.unwrap_or_default()).unwrap_or_default()
                };
                let mut packed = Index::parse(text("dep"), text("alias"), "");
                modules.amend(&mut packed);
                kernels.push(Kernel { packed, built_in: text("builtin"), release });
            }
        }
        Self { kernels, modules, unknown: Vec::new(), wanted: BTreeSet::new() }
    }

    /// What all the kernels agree on.
    fn has(&self, driver: &str) -> Option<bool> {
        let mut answers = self.kernels.iter().map(|kernel| kernel.has(driver));
        let first = answers.next()?;
        first.filter(|_| answers.all(|other| other == first))
    }

    /// Unless it is sure to be absent, or may not load.
    pub fn has_module(&self, name: &str) -> bool {
        !self.kernels.is_empty() && self.has(name) != Some(false) && !self.modules.is_blacklisted(name)
    }

    /// Unless it is sure to be absent. A kernel of which we know nothing may have anything.
    pub fn may_have(&self, name: &str) -> bool {
        self.has(name) != Some(false)
    }

    /// Whether it is sure not to be built in.
    pub fn is_a_module(&self, name: &str) -> bool {
        !self.kernels.is_empty()
            && self.kernels.iter().all(|kernel| is_built_in(kernel.built_in, name) == Some(false))
    }

    pub fn warn_of_unloadable(&self) {
        for module in &self.modules.load {
            unloadable(module, self.modules, self.has(module) != Some(false))
                .inspect(|warning| log::warn!("{warning}"));
        }
    }

    /// Fails as `action` would in the boot, if it is sure to find no driver.
    pub fn check(&mut self, action: &Action) -> Result<()> {
        let drivers = action.drivers();
        self.wanted.extend(drivers.iter().cloned().chain(action.helpers()).chain(later(action)));
        for driver in &drivers {
            let module = module_name(driver).into();
            if self.has(driver).is_none() && !self.unknown.contains(&module) {
                self.unknown.push(module);
            }
        }
        let is_absent = |driver: &&String| self.has(driver) == Some(false);
        // A mount's are alternatives: the types that it tries in turn.
        let has_another = matches!(action, Action::Mount(_)) && !drivers.iter().all(|it| is_absent(&it));
        match drivers.iter().find(is_absent).filter(|_| !has_another) {
            Some(first) => {
                self.refuse(action).map_err(|error| error.or_advice(&packing_advice(first, self.modules)))
            }
            None => Ok(()),
        }
    }

    pub fn check_composefs(&self, wanted: &Composefs) -> Result<()> {
        let all = |lacks: fn(&str) -> bool| {
            !self.kernels.is_empty() && self.kernels.iter().all(|it| lacks(&it.release))
        };
        if all(lacks_erofs_from_files) && !self.has_module("loop") {
            Err(Composefs::lacking_loop())
        } else if wanted.requires_verity && all(lacks_overlay_verity) {
            Err(Composefs::old_overlay())
        } else {
            Ok(())
        }
    }

    fn refuse(&self, action: &Action) -> Result<()> {
        let mount = |source: &str, fstype: &str| Err(error!(System, "{source} as {fstype}: {NO_DRIVER}"));
        let map = |target: &str, name: &str| match self.has("dm-mod") {
            Some(false) => Err(Errno::NOENT).context(NO_MAPPER),
            _ => Err(Errno::INVAL).context(refused_table(target, name)),
        };
        match action {
            Action::Mount(wanted) => mount(&wanted.source, wanted.types.last().map_or("", String::as_str)),
            Action::Overlay { .. } => mount("overlay", "overlay"),
            Action::Composefs(wanted) if self.has("fs-erofs") == Some(false) => {
                mount(&wanted.image.to_string(), "erofs")
            }
            Action::Composefs(_) => mount("composefs", "overlay"),
            Action::Map(mapping) | Action::TryVerity(mapping) => map(mapping.target, &mapping.name),
            Action::Unlock(unlock) => unlock.header.keyslots.iter().try_for_each(|keyslot| {
                let (number, cipher) = (keyslot.number, &keyslot.area.cipher);
                map("crypt", &format!("{}-keyslot{number}", unlock.luks.name)).map_err(|error| {
                    error.about(format_args!("no keyslot can be used: keyslot {number}: {cipher}"))
                })
            }),
            _ => Err(error!(System, "{action}: {NO_DRIVER}")),
        }
    }

    pub fn unchecked(&self) -> Option<String> {
        let remedy = "pass an --initramfs that was built with this kernel's modules";
        (!self.unknown.is_empty())
            .then(|| format!("that the kernel has {}: {remedy}", self.unknown.join(", ")))
    }
}
