//! What prepare-root.conf and the repository's config ask of the mounts.

use super::Deployment;
use crate::error::{Error, Result};
use crate::files::Files;
use crate::format::text;
use crate::settings::Settings;
use crate::settings::value::boolean;

const LOCAL: &str = "/etc/ostree/prepare-root.conf";
const VENDOR: &str = "/usr/lib/ostree/prepare-root.conf";
const REPOSITORY: &str = "/ostree/repo/config";

#[derive(Default)]
pub struct Options {
    /// Of /sysroot alone.
    pub read_only: bool,
    pub transient_etc: bool,
}

impl Options {
    pub fn read(
        settings: &Settings,
        deployment: &Deployment,
        sysroot: &dyn Files,
        initramfs: &dyn Files,
    ) -> Result<Self> {
        let chosen = settings.values("ostree.prepare_root.composefs").next();
        chosen.map_or(Ok(()), composefs).map_err(|error| error.about(&"ostree.prepare-root.composefs="))?;

        let mut options = Self::default();
        let mut set = |key: &str, value: &str| match key {
            "sysroot.readonly" => boolean(value).map(|is_set| options.read_only = is_set),
            "etc.transient" => boolean(value).map(|is_set| options.transient_etc = is_set),
            "composefs.enabled" if chosen.is_none() => composefs(value),
            "root.transient" | "root.transient-ro" if boolean(value)? => Err(needs_composefs(value)),
            _ => Ok(()),
        };
        // The last is for an initramfs that was built without the file: it must not go unheeded.
        let shipped = format!("{}{VENDOR}", deployment.top.path);
        for (files, path) in [(initramfs, LOCAL), (initramfs, VENDOR), (sysroot, &shipped)] {
            if each_key(files, path, &mut set)? {
                break;
            }
        }

        // Every deployment shares this file, so a rollback would cure no fault in it.
        let outcome = each_key(sysroot, REPOSITORY, &mut |key, value| {
            options.read_only |= key == "sysroot.readonly" && boolean(value)?;
            Ok(())
        });
        if let Err(error) = outcome {
            error.log(log::Level::Warn, "");
        }
        Ok(options)
    }
}

fn composefs(value: &str) -> Result<()> {
    let is_required = value != "maybe" && (matches!(value, "signed" | "verity") || boolean(value)?);
    if is_required { Err(needs_composefs(value)) } else { Ok(()) }
}

fn needs_composefs(value: &str) -> Error {
    error!(Unsupported, "`{value}` needs composefs, which is not supported")
        .advice("turn it off, or boot with ostree-prepare-root")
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
        set(&key, value).map_err(|error| line.blame(error.about(&key)))?;
    }
    Ok(true)
}
