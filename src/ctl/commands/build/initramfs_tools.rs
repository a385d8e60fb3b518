//! What a root has asked of initramfs-tools, whose place the image takes.

use std::fmt::Write;

use super::image::Image;
use crate::ctl::archive::Entry;
use crate::ctl::host::output;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::{Error, Result};
use crate::files::Files;
use crate::format::text;
use crate::settings::MODPROBE_RULES;
use crate::settings::raspberry_pi::{REPLACED_SCRIPTS, WRITE_PROTECTION_SCRIPT};

const LOCAL: &str = "/etc/initramfs-tools";
/// Where packages list their modules.
const PACKAGES_MODULES: &str = "/usr/share/initramfs-tools/modules.d";

pub fn take_over(image: &mut Image, root: &Rootfs) -> Result<()> {
    let files: &dyn Files = root;
    let [mut defaults, mut options] = [const { String::new() }; 2];
    if files.follow(&format!("{LOCAL}/{WRITE_PROTECTION_SCRIPT}"))?.is_some() {
        defaults += "write_protect = yes\n";
    }
    if let Some(value) = overlayroot(files)? {
        let _ = writeln!(defaults, "cmdline = overlayroot={value}");
    }
    for (module, parameters) in modules(files)? {
        let _ = writeln!(defaults, "load = {module}");
        if !parameters.is_empty() {
            let _ = writeln!(options, "options {module} {parameters}");
        }
    }
    // By its name it comes after the root's own rules, as the arguments of a modprobe do.
    let options_file = format!("{MODPROBE_RULES}/zz-initramfs-tools.conf");
    if !options.is_empty() && !image.has(&options_file) {
        image.archive.add(&options_file, Entry::file(0o644, options.into()))?;
    }
    image.defaults += &defaults;

    let scripts = lost_scripts(files)?;
    if !scripts.is_empty() {
        let note = error!(Unsupported, "these scripts of {LOCAL} will no longer run");
        let advice =
            "move their work into a unit, a keyscript or the config, and add a hook's files with --add";
        output::note(scripts.into_iter().fold(note, Error::seen).advice(advice));
    }
    Ok(())
}

/// What the root's own files set `overlayroot=` to.
fn overlayroot(root: &dyn Files) -> Result<Option<String>> {
    let mut last = None;
    for path in ["/etc/overlayroot.conf", "/etc/overlayroot.local.conf"] {
        for line in text::lines(path, &root.read(path)?.unwrap_or_default())? {
            last =
                line.text.strip_prefix("overlayroot=").map(|value| text::unquote(value).to_owned()).or(last);
        }
    }
    Ok(last.filter(|value| !value.is_empty()))
}

/// Each module to load, and its parameters.
fn modules(root: &dyn Files) -> Result<Vec<(String, String)>> {
    let of_packages =
        root.list(PACKAGES_MODULES)?.into_iter().map(|name| format!("{PACKAGES_MODULES}/{name}"));
    let mut modules = Vec::new();
    for list in [format!("{LOCAL}/modules")].into_iter().chain(of_packages) {
        for line in text::lines(&list, &root.read(&list)?.unwrap_or_default())? {
            let (name, parameters) = line.text.split_once([' ', '\t']).unwrap_or((&line.text, ""));
            modules.push((name.into(), parameters.trim().into()));
        }
    }
    Ok(modules)
}

/// The boot scripts and the hooks whose work we do not do, from [`LOCAL`].
fn lost_scripts(root: &dyn Files) -> Result<Vec<String>> {
    let stages = root.list(&format!("{LOCAL}/scripts"))?.into_iter().map(|stage| format!("scripts/{stage}"));
    let mut scripts = Vec::new();
    for directory in stages.chain(["hooks".into()]) {
        let path = format!("{LOCAL}/{directory}");
        // A file beside the stages is a whole way to boot, which `boot=` chooses.
        scripts.extend(root.follow(&path)?.filter(|_| !root.is_directory(&path)).map(|_| directory.clone()));
        let names = root.list(&path)?.into_iter().filter(|name| root.is_program(&format!("{path}/{name}")));
        scripts.extend(names.map(|name| format!("{directory}/{name}")));
    }
    scripts
        .retain(|script| script != WRITE_PROTECTION_SCRIPT && !REPLACED_SCRIPTS.contains(&script.as_str()));
    Ok(scripts)
}
