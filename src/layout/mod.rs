//! One file per layout: settings and volumes in, a plan out. Nothing here makes a system call.

mod ab;
pub mod announce;
pub mod data;
pub mod factory;
mod first_boot;
#[cfg(feature = "ghaf")]
mod ghaf;
pub mod image;
pub mod init;
#[cfg(feature = "ostree")]
pub mod ostree;
mod overlay;
mod own_mounts;
mod plain;
mod shared;
mod state;
mod systemd;
#[cfg(test)]
mod tests;
pub mod upkeep;
pub mod usr;

use std::rc::Rc;

use crate::error::Result;
use crate::files::Files;
use crate::plan::{Base, Plan};
use crate::settings::{Layout, Settings, Slot};
use crate::volume::verity::{self, Verified};
use crate::volume::{Disk, Disks, Volume, slot};
use crate::volume::{Firmware, boot_disk};

/// What sets a layout apart.
pub struct Rules {
    /// Finds the root among the disks that may be the boot disk.
    pub find: fn(&Search) -> Result<Root>,
    /// What the mapping of a verified root is called.
    verity_name: &'static str,
    /// Whether `rw` may make the root's file system writable, where it is no slot.
    pub may_write: bool,
    /// Where the layout has a data partition.
    pub data: Option<data::Convention>,
    /// Puts `/` together, once the image and the data partition are mounted.
    pub compose: fn(&Mounted) -> Result<Plan>,
    /// What to run as the real init, given the new root.
    pub init: fn(&Settings, &Root, &dyn Files) -> Result<Vec<String>>,
}

impl Rules {
    fn verity_name(&self, settings: &Settings) -> &'static str {
        if settings.root.is_usr { usr::VERITY_NAME } else { self.verity_name }
    }
}

pub fn rules(layout: Layout) -> Result<&'static Rules> {
    match layout {
        Layout::Plain => Ok(&plain::RULES),
        Layout::Ab => Ok(&ab::RULES),
        Layout::Overlay => Ok(&overlay::RULES),
        #[cfg(feature = "ostree")]
        Layout::Ostree => Ok(&ostree::RULES),
        #[cfg(feature = "ghaf")]
        Layout::Ghaf => Ok(&ghaf::STORE),
        #[cfg(feature = "ghaf")]
        Layout::GhafRoot => Ok(&ghaf::ROOT),
        #[cfg(not(all(feature = "ostree", feature = "ghaf")))]
        _ => Err(crate::error::Error::without_feature(layout.name())),
    }
}

/// The layout, once its image can be looked at.
#[cfg_attr(not(feature = "ghaf"), expect(unused_variables))]
pub fn settle(layout: Layout, settings: &Settings, image: &dyn Files) -> Layout {
    #[cfg(feature = "ghaf")]
    if layout == Layout::Ghaf && !ghaf::is_store(settings, image) {
        return Layout::GhafRoot;
    }
    layout
}

/// What there is to find the root with.
pub struct Search<'a> {
    pub settings: &'a Settings,
    pub firmware: &'a Firmware,
    pub disks: &'a Disks,
}

/// The volume to boot.
pub struct Root {
    pub layout: Layout,
    pub volume: Rc<Volume>,
    pub slot: Option<Slot>,
    /// The slot's name in the status: `a`, `b`, or what the layout calls it.
    pub name: Option<String>,
    pub why: String,
    pub verified: Option<Verified>,
}

/// What there is to put `/` together with.
pub struct Mounted<'a> {
    pub settings: &'a Settings,
    pub root: &'a Root,
    pub disk: &'a Disk,
    pub image: &'a dyn Files,
    #[cfg_attr(not(feature = "ostree"), expect(dead_code))]
    pub initramfs: &'a dyn Files,
    /// Where state goes: [`Base::Data`], or [`Base::Ram`] without a data partition.
    pub store: Base,
    /// The files there.
    pub stored: &'a dyn Files,
    /// The data partition, even if it could not be mounted.
    pub data: Option<&'a Volume>,
    /// Whether the image's /usr is a mount.
    pub has_usr: bool,
}

impl Search<'_> {
    pub fn candidates(&self) -> Result<Vec<&Disk>> {
        boot_disk::candidates(self.disks, self.settings, self.firmware)
    }

    /// The root that `root=` or a slot hint names. Unless a layout is set, a slot makes it `ab`.
    pub fn by_name_or_slot(&self) -> Result<Root> {
        let Self { settings, firmware, .. } = *self;
        slot::expect_hint(settings, firmware)?;
        let choose = |disk: &Disk| slot::choose(disk, settings, firmware);
        let slot::Choice { volume, slot, why } = boot_disk::choose(&self.candidates()?, settings, &choose)?;
        Ok(Root {
            layout: settings.layout.unwrap_or(if slot.is_some() { Layout::Ab } else { Layout::Plain }),
            volume,
            slot,
            name: slot.map(|slot| slot.name().into()),
            why,
            verified: None,
        })
    }

    /// Adds the tree that the settings ask for.
    pub fn verify(&self, mut root: Root) -> Result<Root> {
        if root.verified.is_none() {
            image::expect_contents(self.settings, &root)?;
            root.verified =
                verity::find(self.disks, self.settings, &self.settings.verity, &root.volume, root.slot)?;
        }
        Ok(root)
    }
}
