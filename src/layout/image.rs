//! From the root's volume to its mounted file system, for every layout.

use super::{Root, Rules, data};
use crate::error::{Error, Result};
use crate::files::Files;
use crate::format::superblock::{Kind, Superblock};
use crate::format::{blank, mount_options};
use crate::plan::{Action, Base, Mount, MountFlags, Plan, Step, mapper_path};
use crate::settings::Settings;
use crate::volume::Disk;

impl Root {
    /// `slot b (vda5)` or `vda1`.
    pub fn title(&self) -> String {
        match &self.name {
            Some(name) => format!("slot {name} ({})", self.volume.name()),
            None => self.volume.name().into(),
        }
    }

    /// What is mounted.
    pub fn device(&self, rules: &Rules) -> String {
        if self.verified.is_some() { mapper_path(rules.verity_name) } else { self.volume.path.clone() }
    }
}

/// An empty slot is the likeliest fault, and has no tree or seal either: it gets its own message.
pub fn expect_contents(settings: &Settings, root: &Root) -> Result<()> {
    if root.volume.superblock()?.is_some() {
        return Ok(());
    }
    if blank::is_blank(&root.volume.reader)? {
        return Err(error!(Invalid, "{} is empty", root.title())
            .advice("write an image to it, or boot the other slot"));
    }
    // The kernel may know a file system that we do not, or repair the block that we read.
    if settings.root.types.is_empty() { Err(unrecognised(root)) } else { Ok(()) }
}

fn unrecognised(root: &Root) -> Error {
    error!(Invalid, "{} holds no file system that we know", root.title())
        .advice("write its image again, or name the file system with rootfstype=")
}

pub fn plan(
    settings: &Settings,
    root: &Root,
    rules: &Rules,
    disk: &Disk,
    initramfs: &dyn Files,
) -> Result<Plan> {
    let volume = &root.volume;
    let found = volume.file_system()?;
    let is_immutable = root.slot.is_some() || root.verified.is_some() || !rules.may_write;

    let mut opening = volume.activation();
    // Even a read-only mount would replay ext4's journal and free its orphans.
    opening.extend(
        (is_immutable && !volume.is_for_ubifs()).then(|| Action::Protect { device: volume.path.clone() }),
    );
    let mut plan = Vec::from_iter(missing_partitions(disk));
    plan.push(Step::new(format!("open {}", root.title()), &root.why, opening));
    if let Some(verified) = &root.verified {
        let actions = verified.activation(rules.verity_name, volume, &settings.verity);
        plan.push(Step::new("verify the root", &verified.why, actions));
    }

    let wanted = if settings.root.writable { MountFlags::empty() } else { MountFlags::RDONLY };
    let (mut flags, mut options) = mount_options::split(wanted, &settings.root.flags);
    if is_immutable || found.is_some_and(|found| matches!(found.kind, Kind::Erofs | Kind::Squashfs)) {
        flags |= MountFlags::RDONLY;
    }
    if is_immutable && found.and_then(|found| found.ext4.as_ref()).is_some_and(|state| state.dirty_journal) {
        log::warn!("{} was not unmounted cleanly; its journal is left as it is", root.title());
        options.push("noload");
    }
    // The real system checks a read-only root itself, before it makes it writable.
    if let Some(found) = found.filter(|_| !flags.contains(MountFlags::RDONLY)) {
        plan.extend(data::check(settings, volume, found, initramfs));
    }

    let mount = Mount {
        source: root.device(rules),
        types: types(settings, root, found)?,
        to: Base::Image.top(),
        flags,
        options: options.join(","),
        or_read_only: true,
    };
    let why = if found.is_some() { "its superblock gives the type" } else { "rootfstype= gives the type" };
    plan.push(Step::new("mount the root", why, vec![Action::Mount(mount)]));
    Ok(plan)
}

fn types(settings: &Settings, root: &Root, found: Option<&Superblock>) -> Result<Vec<String>> {
    let listed = &settings.root.types;
    let Some(kind) = found.map(|found| found.kind) else {
        return if listed.is_empty() { Err(unrecognised(root)) } else { Ok(listed.clone()) };
    };
    let fits = |name: &String| {
        name == kind.name() || (kind == Kind::Ext4 && matches!(name.as_str(), "ext2" | "ext3"))
    };
    if !listed.is_empty() && !listed.iter().any(fits) {
        return Err(error!(
            Invalid,
            "{} holds {}, but rootfstype={}",
            root.title(),
            kind.name(),
            listed.join(",")
        )
        .advice("correct rootfstype=, or leave it out"));
    }
    Ok(vec![kind.name().into()])
}

/// The kernel makes no partitions from a backup GPT or a table that it rejects, and the real system
/// needs all of them.
pub fn missing_partitions(disk: &Disk) -> Option<Step> {
    let mut why = None;
    for holder in &disk.volumes {
        let Ok(Some(table)) = &holder.table else { continue };
        let (name, is_whole_disk) = (holder.name(), holder.mapping_name().is_none());
        if let Some(part) = table.damage() {
            log::warn!("{name}: the primary GPT {part} is damaged; using the backup (repair it with sgdisk)");
            why = why.or(is_whole_disk.then(|| format!("the primary GPT {part} is damaged")));
        } else if is_whole_disk
            && !table.partitions.is_empty()
            && disk.device.kernel.partition_numbers().is_some_and(|numbers| numbers.is_empty())
        {
            let rejected = format!("the kernel rejects the {} of {name}", table.scheme());
            log::warn!("{rejected}; adding its partitions (check it with fdisk -l)");
            why = Some(rejected);
        }
    }
    let on_disk = disk.volumes.iter().filter(|volume| volume.mapping_name().is_none());
    // One that lies past the end of the disk must not cost the others.
    let whole = on_disk.filter(|volume| volume.reader.size() > 0);
    Some(
        Step::new("add the partitions", why?, whole.flat_map(|volume| volume.activation()).collect())
            .or_warn(),
    )
}
