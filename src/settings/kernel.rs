//! The words that the kernel or systemd would have acted on, had we not taken their place.

use super::value::{boolean, choice, seconds};
use super::{Check, Device, Layout, Repair, Settings};
use crate::error::Result;

const ACTIVE_SYSTEM: &str = "/dev/disk/by-slot/active/system";
/// What our verity mapping of the root is called, by systemd's convention.
const VERIFIED_ROOT: &str = "/dev/mapper/root";

/// Whether the user would expect us to act on this word.
pub fn is_ours(name: &str) -> bool {
    let name = name.strip_prefix("rd.").unwrap_or(name);
    matches!(
        name,
        "init" | "rw" | "ostree" | "modules_load" | "modprobe.blacklist" | "dm_mod.create" | "blkdevparts"
    ) || ["slotinit.", "root", "systemd.verity", "luks", "ghaf.", "driver.", "ubi."]
        .iter()
        .any(|prefix| name.starts_with(prefix))
}

impl Settings {
    pub(super) fn set_from_kernel(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        match (name, value) {
            ("ro", None) => self.root.writable = false,
            ("rw", None) => self.root.writable = true,
            ("rootflags", Some(flags)) => self.root.flags = flags.into(),
            ("rootfstype", Some(types)) => {
                self.root.types =
                    types.split(',').filter(|name| !matches!(*name, "" | "auto")).map(String::from).collect();
            }
            ("rootdelay", Some(delay)) => self.delay = seconds(delay)?,
            ("init", Some(path)) => self.init = Some(path.into()).filter(|_| !path.is_empty()),
            ("fsck.mode", Some(mode)) => {
                self.data.check =
                    choice(mode, &[("auto", Check::Auto), ("force", Check::Force), ("skip", Check::Skip)])?;
            }
            ("fsck.repair", Some("preen")) => self.data.repair = Repair::Preen,
            ("fsck.repair", Some(repair)) => {
                self.data.repair = if boolean(repair)? { Repair::Yes } else { Repair::No }
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn settle_root(&mut self) -> Result<()> {
        // After all the words, so that it overrides slotinit.timeout= wherever that stands.
        if let Some(word) = self.words.iter().rfind(|word| word.name == "rootwait") {
            match word.value.as_deref() {
                None => self.wait_for_disk = true,
                Some(limit) => self.timeout = seconds(limit).map_err(|error| error.about(&"rootwait="))?,
            }
        }
        self.root.device = match self.word("root") {
            // NixOS leaves a placeholder there.
            _ if self.layout == Some(Layout::Ghaf) => None,
            None | Some("" | ACTIVE_SYSTEM) => None,
            Some(VERIFIED_ROOT)
                if !self.luks.iter().any(|luks| luks.name == "root") && self.asks_for_verity() =>
            {
                None
            }
            Some(text) => Some(Device::parse(text).map_err(|error| error.about(&"root="))?),
        };
        Ok(())
    }

    /// The last value of a word that systemd reads in an initrd, with or without `rd.` before it.
    pub(super) fn systemd_word(&self, name: &str) -> Option<&str> {
        let word =
            self.words.iter().rfind(|word| word.name.strip_prefix("rd.").unwrap_or(&word.name) == name)?;
        Some(word.value.as_deref().unwrap_or("yes"))
    }

    /// A systemd switch that is on unless the command line turns it off.
    pub(super) fn is_enabled(&self, name: &str) -> Result<bool> {
        self.systemd_word(name)
            .map_or(Ok(true), boolean)
            .map_err(|error| error.about(&format_args!("{name}=")))
    }
}
