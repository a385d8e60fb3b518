//! A /usr that is a volume of its own, and a `/` in RAM around it.

use std::rc::Rc;

use super::image::{self, Contents};
use super::{Root, init};
use crate::error::Result;
use crate::files::{Files, Node};
use crate::format::mount_options;
use crate::layout::Mounted;
use crate::layout::state::own_mounts::OwnMounts;
use crate::plan::{Action, Base, Mount, MountFlags, Plan, Step, StepKind, Tools};
use crate::settings::{Layout, Settings, Usr};
use crate::volume::verity::{self, Verified};
use crate::volume::{Disks, Volume};

pub const VERITY_NAME: &str = "usr";
/// What a merged /usr has, and programs look for at the top.
const MERGED: [&str; 6] = ["bin", "sbin", "lib", "lib32", "lib64", "libx32"];

pub struct Found {
    pub volume: Rc<Volume>,
    pub verified: Option<Verified>,
}

/// The image's own line for /usr, where it cannot start without that.
pub fn of_image(settings: &Settings, root: &Root, image: &dyn Files) -> Result<Option<Usr>> {
    let has_its_own =
        settings.root.is_usr || matches!(root.layout, Layout::Ostree | Layout::Ghaf | Layout::GhafRoot);
    if has_its_own || init::programs(settings, root, image).is_ok() {
        return Ok(None);
    }
    OwnMounts::read(image, settings).at("/usr").map(|own| settings.usr_by_fstab(&own.entry)).transpose()
}

pub fn find(disks: &Disks, settings: &Settings, root: &Root, usr: &Usr) -> Result<Found> {
    let Some(device) = &usr.device else {
        return Ok(Found { volume: root.volume.clone(), verified: None });
    };
    let named = disks.find_from(disks.holding(&root.volume)?, device)?;
    let volume = disks.holding(&named)?.opened(named)?;
    Ok(Found { verified: verity::find(disks, settings, &usr.verity, &volume, None)?, volume })
}

/// Mounts it in the image, so that every later look at the image finds it there.
pub fn plan(settings: &Settings, root: &Root, usr: &Usr, found: &Found, tools: &Tools) -> Result<Plan> {
    let verified = if usr.device.is_some() { &found.verified } else { &root.verified };
    if root.verified.is_some() && verified.is_none() {
        log::warn!("the root is verified, but /usr on {} is NOT: pass usrhash=", found.volume.name());
    }
    let (verity_name, verity) =
        if usr.device.is_some() { (VERITY_NAME, &usr.verity) } else { ("root", &settings.verity) };
    let contents = Contents {
        what: "/usr",
        title: format!("/usr ({})", found.volume.name()),
        why: "the command line or fstab names it",
        volume: &found.volume,
        verified: verified.as_ref(),
        verity_name,
        verity,
        types: &usr.types,
        types_word: "mount.usrfstype",
        flags: &usr.flags,
        is_immutable: root.slot.is_some() || settings.root.volatile.is_some(),
        to: Base::Image.at("/usr"),
    };
    image::mounting(settings, &contents, tools)
}

/// A bind or an overlay of the image shows nothing that is mounted in it.
pub fn placing(mounted: &Mounted) -> Plan {
    let bind = Action::Bind { from: Base::Image.at("/usr"), to: Base::Root.at("/usr") };
    let is_absent = |name: &&str| mounted.image.node(&format!("/{name}")) == Ok(None);
    let links = links(mounted.image, "/usr", is_absent);
    vec![
        Step::new(StepKind::ComposeRoot, "place /usr", "it is a volume of its own", vec![bind]),
        Step::new(StepKind::LinkUsr, "link into /usr", "the root is new", links),
    ]
}

/// A tmpfs as `/`, with the image's `directory` as its /usr.
pub fn alone(mounted: &Mounted, directory: &str) -> Step {
    let of_tmpfs = mounted.settings.word("rootflags").filter(|_| mounted.settings.root.is_usr);
    let options = format!("mode=0755,{}", of_tmpfs.unwrap_or_default());
    let (flags, options) = mount_options::split(MountFlags::empty(), &options);
    let mut actions = vec![
        Action::Mount(Mount::new(
            "tmpfs",
            "tmpfs",
            Base::Root.top(),
            flags - MountFlags::RDONLY,
            &options.join(","),
        )),
        Action::Bind { from: Base::Image.at(directory), to: Base::Root.at("/usr") },
    ];
    actions.extend(["/etc", "/var"].map(|path| Action::Own {
        at: Base::Root.at(path),
        group: 0,
        mode: 0o755,
    }));
    actions.extend(links(mounted.image, directory, |_| true));
    Step::new(StepKind::ComposeRoot, "place /usr in an empty root", "/ is to be in RAM", actions)
}

fn links(image: &dyn Files, usr: &str, is_wanted: impl Fn(&&str) -> bool) -> Vec<Action> {
    let is_there = |name: &&str| {
        matches!(image.node(&Base::Image.at(usr).join(name).path), Ok(Some(Node::Directory | Node::Link(_))))
    };
    let link = |name| Action::Symlink { at: Base::Root.top().join(name), target: format!("usr/{name}") };
    MERGED.into_iter().filter(is_there).filter(is_wanted).map(link).collect()
}
