//! What `--rootfs` takes from the target's root.

use std::collections::BTreeSet;
use std::path::Path;

use super::image::Image;
use super::programs;
use crate::ctl::archive::Entry;
use crate::ctl::host::output;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::{Context, Result};
use crate::files::{Files, Node};
use crate::format::{fstab, modprobe};
use crate::layout::ostree::options;
use crate::plan::tools::find_program;
use crate::plan::tools::program_names;
use crate::settings::{CRYPTTAB, Layout, MODPROBE_RULES, SLOT_MAP, Settings};

/// What the init reads from the initramfs, where a root keeps it too.
const FILES: [&str; 4] = [SLOT_MAP, CRYPTTAB, options::VENDOR, options::LOCAL];

/// In the order of modprobe's own search.
const MODPROBE_DIRECTORIES: [&str; 4] =
    ["/etc/modprobe.d", "/usr/local/lib/modprobe.d", "/usr/lib/modprobe.d", "/lib/modprobe.d"];

pub fn open(path: &Path) -> Result<Rootfs> {
    if !path.is_dir() {
        return Err(error!(Missing, "--rootfs {} is not a directory", path.display())
            .advice("unpack or mount the target's root, and name that"));
    }
    std::path::absolute(path).map(Rootfs).context(format_args!("cannot find {}", path.display()))
}

/// Packs what every image takes from a root. Here, as below, what the image has already stays.
pub fn add(image: &mut Image, root: &Rootfs) -> Result<()> {
    for path in FILES {
        if let Some(error) = check_link(root, path).err().filter(|_| !image.has(path)) {
            output::warn(error);
        }
        add_file(image, root, path)?;
    }
    add_modprobe_rules(image, root)
}

/// A root that is mounted writable is checked before its own programs can run.
pub fn add_fsck(image: &mut Image, root: &Rootfs, settings: &Settings) -> Result<()> {
    let files: &dyn Files = root;
    let fstab = files.read("/etc/fstab").ok().flatten().unwrap_or_default();
    let own =
        String::from_utf8_lossy(&fstab).lines().filter_map(fstab::Entry::parse).find(|it| it.target == "/");
    let is_written = |own: &fstab::Entry| !own.has_option("ro") && !own.source.contains("/by-slot/");
    let may_be_written = match settings.layout {
        _ if settings.verity.is_wanted() || settings.root.volatile.is_some() => false,
        Some(layout) => matches!(layout, Layout::Plain | Layout::Ostree),
        None => {
            settings.root.writable
                || own.as_ref().is_some_and(is_written)
                || matches!(files.node("/ostree"), Ok(Some(_)))
        }
    };
    let named = settings.root.types.iter().chain(own.iter().map(|own| &own.fstype));
    let fstype =
        named.map(String::as_str).find(|it| !matches!(*it, "" | "auto" | "ext2" | "ext3")).unwrap_or("ext4");
    let [first, second] = program_names("fsck", fstype);
    if may_be_written { add_first_program(image, root, &[&first, &second]) } else { Ok(()) }
}

/// Packs them all in one directory, without their comments. The first file of a name hides the others.
fn add_modprobe_rules(image: &mut Image, root: &dyn Files) -> Result<()> {
    let mut seen = BTreeSet::new();
    for directory in MODPROBE_DIRECTORIES {
        for name in root.list(directory)?.iter().filter(|name| name.ends_with(".conf")) {
            let (source, path) = (format!("{directory}/{name}"), format!("{MODPROBE_RULES}/{name}"));
            if !seen.insert(path.clone()) || image.has(&path) || !programs::is_file(root, &source) {
                continue;
            }
            match root
                .read(&source)
                .and_then(|bytes| modprobe::directives(&source, &bytes.unwrap_or_default()))
            {
                Ok(rules) if rules.is_empty() => {}
                Ok(rules) => drop(image.archive.add(&path, Entry::file(0o644, rules.into()))?),
                Err(error) => output::warn(error),
            }
        }
    }
    Ok(())
}

/// A link to a file that is not in the root, as on another partition, would pass for no file at all.
pub fn check_link(root: &Rootfs, path: &str) -> Result<()> {
    let files: &dyn Files = root;
    let (directory, name) = path.rsplit_once('/').unwrap_or_default();
    match files.node(&format!("{}/{name}", files.canonical(directory)?.trim_end_matches('/')))? {
        Some(Node::Link(target)) if files.follow(path)?.is_none() => Err(error!(
            Missing,
            "{} is a link to {target}, which is not in the root",
            root.locate(path).display()
        )
        .advice(format!("pack the file with --add FILE:{path}, or remove the link"))),
        _ => Ok(()),
    }
}

/// Packs a small file, if the root has it.
pub fn add_file(image: &mut Image, root: &Rootfs, path: &str) -> Result<()> {
    let files: &dyn Files = root;
    if !image.has(path)
        && let Some(contents) = files.read(path)?
    {
        image.add_file(&root.locate(&files.canonical(path)?), path, 0o644, contents)?;
    }
    Ok(())
}

/// Packs the first of `names` that the root has.
pub fn add_first_program(image: &mut Image, root: &Rootfs, names: &[&str]) -> Result<()> {
    match (find_program(&image.archive, names), find_program(root, names)) {
        (None, Some(program)) => programs::add(image, root, &program),
        _ => Ok(()),
    }
}

/// Whether the boot will find none of `names`, either packed or in the mounted root.
pub fn is_nowhere(image: &Image, root: &Rootfs, names: &[&str]) -> bool {
    find_program(&image.archive, names).or_else(|| find_program(root, names)).is_none()
}
