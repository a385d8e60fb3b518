//! What prepare-root.conf and the repository's config ask of the mounts.

use super::Deployment;
use crate::error::Result;
use crate::files::Files;
use crate::format::text;
use crate::settings::Settings;
use crate::settings::value::boolean;

pub const LOCAL: &str = "/etc/ostree/prepare-root.conf";
pub const VENDOR: &str = "/usr/lib/ostree/prepare-root.conf";
const REPOSITORY: &str = "/ostree/repo/config";
const BINDING_KEY: &str = "/etc/ostree/initramfs-root-binding.key";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Wish {
    #[default]
    No,
    Maybe,
    Yes,
}

#[derive(Default)]
pub struct Options {
    /// Of /sysroot alone. By default it follows composefs.
    read_only: Option<bool>,
    pub transient_etc: bool,
    pub transient_root: bool,
    /// The same, under a read-only mount.
    pub transient_ro_root: bool,
    pub composefs: Wish,
    pub requires_verity: bool,
    pub is_signed: bool,
    /// In the initramfs.
    pub key_path: String,
}

impl Options {
    /// With no `disk`, only what the initramfs says.
    pub fn read(
        settings: &Settings,
        initramfs: &dyn Files,
        disk: Option<(&dyn Files, &Deployment)>,
    ) -> Result<Self> {
        let chosen = settings.values("ostree.prepare_root.composefs").next();
        let mut options = Self { key_path: BINDING_KEY.into(), ..Self::default() };
        let mut set = |key: &str, value: &str| match options.set(key, value) {
            Err(_) if key == "composefs.enabled" && chosen.is_some() => Ok(()),
            outcome => outcome,
        };
        let is_packed = each_key(initramfs, LOCAL, &mut set)? || each_key(initramfs, VENDOR, &mut set)?;
        // An initramfs may have been built without the file, which must not go unheeded.
        if let Some((sysroot, deployment)) = disk.filter(|_| !is_packed) {
            each_key(sysroot, &format!("{}{VENDOR}", deployment.top.path), &mut set)?;
        }
        if let Some(value) = chosen {
            options.enable(value).map_err(|error| error.about("ostree.prepare-root.composefs="))?;
        }
        if options.transient_root && options.transient_ro_root {
            return Err(error!(Invalid, "prepare-root.conf sets both root.transient and root.transient-ro")
                .advice("keep one of them"));
        }
        if let Some((sysroot, _)) = disk.filter(|_| options.composefs != Wish::Yes) {
            options.read_repository(sysroot);
        }
        Ok(options)
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only.unwrap_or(self.composefs == Wish::Yes)
    }

    pub fn has_root_layer(&self) -> bool {
        self.transient_root || self.transient_ro_root
    }

    /// For a boot that will have no composefs.
    pub fn check_no_root_layer(&self) -> Result<()> {
        if self.has_root_layer() {
            return Err(error!(Invalid, "a transient root needs composefs")
                .advice("set composefs.enabled = yes in prepare-root.conf, and deploy again"));
        }
        Ok(())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match key {
            "sysroot.readonly" => self.read_only = Some(boolean(value)?),
            "etc.transient" => self.transient_etc = boolean(value)?,
            "root.transient" => self.transient_root = boolean(value)?,
            "root.transient-ro" => self.transient_ro_root = boolean(value)?,
            "composefs.keypath" => self.key_path = value.into(),
            "composefs.enabled" => {
                self.requires_verity = false;
                self.enable(value)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// As in OSTree, a later `yes` or `maybe` ends the need for a signature, but not for fs-verity.
    fn enable(&mut self, value: &str) -> Result<()> {
        let advise = |_| {
            error!(Invalid, "`{value}` is not a value that it takes")
                .advice("use no, maybe, yes, verity or signed")
        };
        self.is_signed = value == "signed";
        self.requires_verity |= self.is_signed || value == "verity";
        self.composefs = match value {
            "maybe" => Wish::Maybe,
            "signed" | "verity" => Wish::Yes,
            _ if boolean(value).map_err(advise)? => Wish::Yes,
            _ => Wish::No,
        };
        Ok(())
    }

    /// Every deployment shares this file, so a rollback would cure no fault in it.
    fn read_repository(&mut self, sysroot: &dyn Files) {
        let outcome = each_key(sysroot, REPOSITORY, &mut |key, value| {
            if key == "sysroot.readonly" && boolean(value)? {
                self.read_only = Some(true);
            }
            Ok(())
        });
        if let Err(error) = outcome {
            error.log(log::Level::Warn, "");
        }
    }
}

/// Gives each `section.key` of a GLib key file and its value to `set`. False if there is no such file.
fn each_key(files: &dyn Files, path: &str, set: &mut dyn FnMut(&str, &str) -> Result<()>) -> Result<bool> {
    let Some(bytes) = files.read(path)? else {
        return Ok(false);
    };
    let mut section = "";
    for line in &text::lines(path, &bytes)? {
        if let Some(name) = line.text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = name;
            continue;
        }
        let (key, value) = line.assignment()?;
        let key = format!("{section}.{key}");
        set(&key, value).map_err(|error| line.locate(error.about(&key)))?;
    }
    Ok(true)
}
