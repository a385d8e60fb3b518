//! Reads the image's settings as the init will, and sees to what they call for.

use super::image::Image;
use super::{keys, rootfs};
use crate::boot::process::shell::SHELL;
use crate::ctl::host::output;
use crate::ctl::read::elf::InitBuild;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::{Error, Result};
use crate::layout::state::factory;
use crate::plan::tools::program_names;
use crate::settings::{CONFIG, CRYPTTAB, Layout, OnDataFailure, OnFailure, SLOT_MAP, Settings};
use crate::volume::luks_volumes::LuksVolumes;

/// What the packed crypttab was written for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Crypttab {
    Initramfs,
    /// It also lists volumes that the real system opens, with keys that an encrypted root keeps secret.
    System,
}

/// Packs from `rootfs` what the settings name, and fails where that would wait for a boot.
pub fn meet(image: &mut Image, rootfs: Option<&Rootfs>, crypttab: Crypttab) -> Result<Settings> {
    let settings = load(image, crypttab).map_err(|error| name_sources(image, &error))?;
    keys::add(image, rootfs, &settings, crypttab)?;
    if let Some(rootfs) = rootfs {
        rootfs::add_fsck(image, rootfs, &settings)?;
        warn_of_absent_mkfs(image, rootfs, &settings);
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
    let ours =
        settings.luks.iter().filter(|luks| is_all_ours || LuksVolumes::new(&settings).is_for_the_boot(luks));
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

fn warn_of_absent_mkfs(image: &Image, root: &Rootfs, settings: &Settings) {
    let [own, other] = program_names("mkfs", settings.data.fstype.as_deref().unwrap_or("ext4"));
    let asking = [
        ("format = yes", settings.data.format),
        ("on_data_failure = format", settings.data.on_failure == OnDataFailure::Format),
    ];
    if let Some((setting, _)) = asking.iter().find(|(_, is_set)| *is_set)
        && rootfs::is_nowhere(image, root, &[&own, &other])
    {
        output::warn(
            error!(Missing, "the config has {setting}, but the root has no {own}").advice("install it there"),
        );
    }
}

/// Settings that this image cannot honour. It may boot all the same, so they are only warnings.
fn doubts(image: &Image, settings: &Settings) -> Vec<Error> {
    let mut doubts = Vec::new();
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
