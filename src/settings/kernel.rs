//! The words that the kernel or systemd would have acted on, had we not taken their place.

use super::value::{boolean, choice, seconds};
use super::{Check, Device, Layout, Purpose, Repair, Settings, Upper, Volatile};
use crate::error::Result;

const ACTIVE_SYSTEM: &str = "/dev/disk/by-slot/active/system";
/// What our verity mapping of the root is called, by systemd's convention.
const VERIFIED_ROOT: &str = "/dev/mapper/root";

#[rustfmt::skip]
const OUR_PREFIXES: [&str; 14] = [
    "slotinit.", "root", "systemd.verity", "luks", "ghaf.", "driver.", "ubi.", "usrhash", "mount.usr",
    "overlayroot", "systemd.volatile", "ostree.prepare_root.", "systemd.mount_extra", "systemd.gpt_auto",
];

/// Whether the user would expect us to act on this word.
pub fn is_ours(name: &str) -> bool {
    let name = name.strip_prefix("rd.").unwrap_or(name);
    matches!(
        name,
        "init" | "rw" | "ostree" | "modules_load" | "modprobe.blacklist" | "dm_mod.create" | "blkdevparts"
    ) || matches!(name, "fstab" | "boot" | "blacklist" | "fastboot" | "skipfsck" | "forcefsck" | "fsckfix")
        || OUR_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// A list of file systems, as for `rootfstype=`.
pub(super) fn types(list: &str) -> Vec<String> {
    list.split(',').filter(|name| !matches!(*name, "" | "auto")).map(String::from).collect()
}

impl Settings {
    pub(super) fn set_from_kernel(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        match (name, value) {
            ("ro", None) => self.root.writable = false,
            ("rw", None) => self.root.writable = true,
            ("rootflags", Some(flags)) => self.root.flags = flags.into(),
            ("rootfstype", Some(list)) => self.root.types = types(list),
            ("rootdelay", Some(delay)) => self.delay = seconds(delay)?,
            ("init", Some(path)) => self.init = Some(path.into()).filter(|_| !path.is_empty()),
            ("fsck.mode", Some(mode)) => {
                self.data.check =
                    choice(mode, &[("auto", Check::Auto), ("force", Check::Force), ("skip", Check::Skip)])?;
            }
            ("fastboot" | "rd.skipfsck", None | Some("1")) => self.data.check = Check::Skip,
            ("forcefsck", None) => self.data.check = Check::Force,
            ("fsckfix", None) => self.data.repair = Repair::Yes,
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
                Some(limit) => self.timeout = seconds(limit).map_err(|error| error.about("rootwait="))?,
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
            // The hash knows better which of several partitions it is for.
            Some("gpt-auto") if self.systemd_word("roothash").is_some() => None,
            Some("tmpfs") if !self.root.must_be_slot => {
                self.root.is_usr = true;
                None
            }
            Some(text) => Some(Device::parse_for(Purpose::Root, text).map_err(|error| error.about("root="))?),
        };
        Ok(())
    }

    /// systemd's word, that of Ubuntu's overlayroot, and that of older Raspberry Pi OS.
    pub(super) fn settle_volatile(&mut self) -> Result<()> {
        let by_systemd = match self.systemd_word("systemd.volatile") {
            None | Some("state") => None,
            Some("overlay") => Some(Volatile::Overlay),
            Some(other) => boolean(other)
                .map_err(|error| error.about("systemd.volatile="))?
                .then_some(Volatile::UsrAlone),
        };
        let is_overlaid =
            self.word("overlayroot").is_some_and(|value| value.split(':').next() == Some("tmpfs"))
                || self.word("boot") == Some("overlay");
        self.root.volatile = by_systemd.or(is_overlaid.then_some(Volatile::Overlay));
        if self.root.volatile.is_some() && matches!(self.layout, Some(Layout::Ostree | Layout::Ghaf)) {
            self.unheeded.push(
                "ignored the request for a volatile root: this layout has none, so the disk IS written"
                    .into(),
            );
            self.root.volatile = None;
        }
        if self.root.volatile.is_some() {
            self.overlay = self.overlay.and(Some(Upper::Ram));
        }
        Ok(())
    }

    /// The last value of a word that systemd reads in an initrd, with or without `rd.` before it.
    pub(super) fn systemd_word(&self, name: &str) -> Option<&str> {
        let word =
            self.words.iter().rfind(|word| word.name.strip_prefix("rd.").unwrap_or(&word.name) == name)?;
        Some(word.value.as_deref().unwrap_or("yes"))
    }

    /// A systemd switch that is on unless the command line turns it off.
    pub fn is_enabled(&self, name: &str) -> Result<bool> {
        self.systemd_word(name)
            .map_or(Ok(true), boolean)
            .map_err(|error| error.about(format_args!("{name}=")))
    }
}
