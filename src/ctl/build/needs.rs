//! Reads the image's settings as the init will, and sees to what they call for.

use std::path::Path;

use super::image::Image;
use super::{programs, rootfs};
use crate::boot::process::shell::SHELL;
use crate::ctl::elf::{self, InitBuild};
use crate::ctl::output;
use crate::error::{Error, Result};
use crate::files::{Directory, Files};
use crate::layout::factory;
use crate::settings::{CONFIG, CRYPTTAB, Layout, Luks, OnFailure, SLOT_MAP, Settings};
use crate::volume::vault::Vault;

/// The data partition's file system maker, under the names that the init tries.
const MAKERS: [&str; 2] = ["mkfs.ext4", "mke2fs"];

/// What the packed crypttab was written for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Crypttab {
    Initramfs,
    /// It also lists volumes that the real system opens, with keys that an encrypted root keeps secret.
    System,
}

/// Packs from `rootfs` what the settings name, and fails where that would wait for a boot.
pub fn meet(image: &mut Image, rootfs: Option<&Directory>, crypttab: Crypttab) -> Result<Settings> {
    let settings = load(image, crypttab).map_err(|error| name_sources(image, &error))?;
    // The init refuses the others if a boot needs them. Most are the real system's own, such as swap.
    for luks in settings.luks.iter().filter(|luks| luks.unsupported.is_none()) {
        if crypttab == Crypttab::Initramfs || Vault::new(&settings).is_for_the_boot(luks) {
            add_key(image, rootfs, luks)?;
        } else if luks.keyscript.as_ref().or(luks.key_file.as_ref()).is_none_or(|source| image.has(source)) {
            add_key(image, None, luks)?;
        } else {
            output::note(
                error!(Missing, "{} is left to the real system, so its key is not packed", luks.name)
                    .advice("if the boot needs that volume, add `initramfs` to its options in crypttab"),
            );
        }
    }
    if let Some(rootfs) = rootfs.filter(|_| settings.data.format) {
        rootfs::add_first_program(image, rootfs, &MAKERS)?;
        rootfs::add_file(image, rootfs, "/etc/mke2fs.conf")?;
    }
    settings.unheeded.iter().for_each(output::warn);
    doubts(image, &settings).iter().for_each(output::warn);
    if let Some(rootfs) = rootfs.filter(|_| matches!(settings.layout, None | Some(Layout::Ab))) {
        factory::users_without_homes(rootfs).iter().for_each(output::warn);
    }
    Ok(settings)
}

/// The init boots past an unknown key. Here there is still someone to correct it.
fn load(image: &Image, crypttab: Crypttab) -> Result<Settings> {
    let settings = Settings::load(b"", &image.archive)?;
    let is_all_ours = crypttab == Crypttab::Initramfs;
    if let Some((_, error)) = settings.unread_luks.first().filter(|_| is_all_ours) {
        return Err(error.clone());
    }
    let ours = settings.luks.iter().filter(|luks| is_all_ours || Vault::new(&settings).is_for_the_boot(luks));
    let warnings =
        Vec::from_iter(settings.warnings.iter().chain(ours.flat_map(|luks| &luks.unknown_options)).cloned());
    let Some((first, rest)) = warnings.split_first() else { return Ok(settings) };
    Err(rest.iter().fold(error!(Invalid, "{first}"), Error::seen).advice("correct it or remove it"))
}

/// Speaks of the files that the user edits, in place of their copies in the image.
fn name_sources(image: &Image, error: &Error) -> Error {
    let rename = |line: &str| {
        let renamed = [CONFIG, SLOT_MAP, CRYPTTAB].into_iter().find_map(|path| {
            Some(format!("{}{}", image.source_of(path)?.display(), line.strip_prefix(path)?))
        });
        renamed.unwrap_or_else(|| line.into())
    };
    let cause = Error::new(error.kind(), format_args!("{}", rename(error.cause())));
    error.details().map(rename).fold(cause, Error::seen)
}

fn add_key(image: &mut Image, rootfs: Option<&Directory>, luks: &Luks) -> Result<()> {
    let crypttab = image.source_of(CRYPTTAB).unwrap_or(Path::new(CRYPTTAB)).display().to_string();
    let lacking = |what: &str, path: &str, how: String| {
        let error = error!(Missing, "{crypttab}: {} needs the {what} {path}, which is not packed", luks.name);
        let error = error.advice(format!("pack it with {how}, or pass a --rootfs that has it"));
        if !luks.optional && !luks.only_by_name {
            return Err(error);
        }
        output::warn(error);
        Ok(())
    };
    let source_of =
        |image: &Image, path: &str| rootfs.filter(|root| !image.has(path) && programs::is_file(*root, path));

    if let Some(script) = &luks.keyscript {
        if let Some(root) = source_of(image, script) {
            programs::add(image, root, script)?;
        }
        match image.has(script) {
            true => check_starts(image, script)?,
            false => lacking("keyscript", script, format!("--add-program {script}"))?,
        }
    }
    // Such a key is on a device, or appears at boot.
    let Some(key) = luks.key_file.as_ref().filter(|key| Image::mount_point_over(key).is_none()) else {
        return Ok(());
    };
    if let Some(root) = source_of(image, key) {
        image.copy(&root.locate(&(root as &dyn Files).canonical(key)?), key, 0o600)?;
    }
    if image.archive.data(key).is_some() {
        image.secrets.insert(image.archive.files().canonical(key)?);
    } else if luks.keyscript.is_none() {
        lacking("key file", key, format!("--add FILE:{key}"))?;
    }
    Ok(())
}

/// `--add` packs a program without a look at what it needs.
fn check_starts(image: &Image, script: &str) -> Result<()> {
    let (files, source) = (image.archive.files(), image.source_of(script).unwrap_or(Path::new(script)));
    let Some(contents) = image.archive.data(script).filter(|_| files.is_program(script)) else {
        return Err(error!(Invalid, "the keyscript {} is not executable", source.display())
            .advice("run chmod +x on it"));
    };
    let interpreter = match elf::script_interpreter(contents) {
        Some((interpreter, _)) => Some(interpreter),
        None => image.check_program(source, contents).and_then(|()| elf::parse(contents))?.interpreter,
    };
    match interpreter.filter(|interpreter| !files.is_program(interpreter)) {
        Some(absent) => {
            Err(error!(Missing, "the keyscript {} needs {absent}, which is not packed", source.display())
                .advice("pack the keyscript, or a script's interpreter, with --add-program"))
        }
        None => Ok(()),
    }
}

/// Settings that this image cannot honour. It may boot all the same, so they are only warnings.
fn doubts(image: &Image, settings: &Settings) -> Vec<Error> {
    let mut doubts = Vec::new();
    if settings.data.format && programs::first_on_path(&image.archive, &MAKERS).is_none() {
        doubts.push(
            error!(Missing, "the config has format = yes, but no mkfs.ext4 is packed")
                .advice("add --add-program mkfs.ext4"),
        );
    }
    let wants_shell = settings.on_failure == OnFailure::Shell || !settings.breaks.is_empty();
    if wants_shell && !image.has(SHELL) {
        doubts.push(
            error!(Missing, "the config asks for a shell, but none is packed")
                .advice("add --debug-shell BUSYBOX"),
        );
    }
    let Some(build) = image.archive.data("/init").and_then(InitBuild::of) else { return doubts };
    let used = [
        ("luks", !settings.luks.is_empty()),
        ("ostree", settings.layout == Some(Layout::Ostree)),
        ("ghaf", settings.layout == Some(Layout::Ghaf)),
    ];
    for (feature, _) in used.iter().filter(|(feature, is_used)| *is_used && !build.features.contains(feature))
    {
        doubts.push(
            error!(Unsupported, "the settings use {feature}, but the init was built without that feature")
                .advice("pass --init one that has it"),
        );
    }
    doubts
}
