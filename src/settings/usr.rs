//! A /usr of its own: `mount.usr=`, `usrhash=` and their like, or a line of the image's fstab.

use super::kernel::types;
use super::{Device, Layout, Purpose, RootOptions, Settings, Verity};
use crate::error::Result;
use crate::format::fstab;

/// What the mapping of a verified /usr is called, by systemd's convention.
const VERIFIED_USR: &str = "/dev/mapper/usr";

#[derive(Debug)]
pub struct Usr {
    /// `None` for the root's own, as for a subvolume.
    pub device: Option<Device>,
    pub types: Vec<String>,
    pub flags: String,
    pub verity: Verity,
}

impl Settings {
    pub(super) fn settle_usr(&mut self) -> Result<()> {
        let usr = self.usr_by_words()?;
        match self.layout {
            Some(layout) if self.root.is_usr && layout != Layout::Plain => {
                return Err(error!(Invalid, "root=tmpfs cannot go with layout {}", layout.name())
                    .advice("take one of them out"));
            }
            Some(layout @ (Layout::Ostree | Layout::Ghaf)) if usr.is_some() => {
                return Err(error!(
                    Unsupported,
                    "layout {} has no /usr of its own to mount or verify",
                    layout.name()
                )
                .advice("take usrhash= and mount.usr= out"));
            }
            _ => {}
        }
        if !self.root.is_usr {
            self.usr = usr;
            return Ok(());
        }
        let Some(Usr { device: Some(device), types, flags, verity }) = usr else {
            return Err(error!(Invalid, "root=tmpfs is empty, and nothing names a /usr for it")
                .advice("add mount.usr= or usrhash="));
        };
        if self.verity.root_hash.is_some() {
            return Err(
                error!(Invalid, "roothash= cannot verify root=tmpfs").advice("give /usr's hash as usrhash=")
            );
        }
        self.root = RootOptions {
            device: Some(device),
            types,
            flags,
            is_usr: true,
            writable: self.root.writable,
            ..RootOptions::default()
        };
        self.verity = verity;
        self.layout = Some(Layout::Plain);
        Ok(())
    }

    fn usr_by_words(&mut self) -> Result<Option<Usr>> {
        let is_for_usr = |name: &str| {
            ["usrhash", "mount.usr", "systemd.verity_usr"]
                .iter()
                .any(|start| name.strip_prefix("rd.").unwrap_or(name).starts_with(start))
        };
        if !self.words.iter().any(|word| is_for_usr(&word.name))
            || matches!(self.word("mount.usr"), Some("" | "fstab")) && self.systemd_word("usrhash").is_none()
        {
            return Ok(None);
        }
        let verity = self.verity_of(Purpose::Usr)?;
        let named = match self.word("mount.usr") {
            None | Some("" | "fstab") => None,
            Some(VERIFIED_USR | "gpt-auto") if self.systemd_word("usrhash").is_some() => None,
            Some(text) => {
                Some(Device::parse_for(Purpose::Usr, text).map_err(|error| error.about("mount.usr="))?)
            }
        };
        let device = verity.data_device.clone().or(named).or(verity.implied_data_device());
        if device.is_none() && self.word("mount.usrfstype").or(self.word("mount.usrflags")).is_none() {
            return Ok(None);
        }
        // The root's type and options serve a /usr that is a part of it.
        let inherited =
            |own, roots| self.word(own).or(self.word(roots).filter(|_| device.is_none())).unwrap_or_default();
        let (types, flags) = (
            types(inherited("mount.usrfstype", "rootfstype")),
            inherited("mount.usrflags", "rootflags").into(),
        );
        Ok(Some(Usr { device, types, flags, verity }))
    }

    /// A sealed root's /usr must be sealed too.
    pub fn usr_by_fstab(&self, entry: &fstab::Entry) -> Result<Usr> {
        let device = Device::parse(&entry.source).map_err(|error| error.about("/etc/fstab: /usr"))?;
        Ok(Usr {
            device: Some(device),
            types: types(&entry.fstype),
            flags: entry.options.clone(),
            verity: self.verity.keys_alone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake::Tree;

    #[test]
    fn only_mount_options_make_a_usr_of_the_roots_own_volume() {
        let usr = |words: &str| Settings::load(words.as_bytes(), &Tree(&[])).unwrap().usr;
        assert!(usr("systemd.verity_usr_options=panic-on-corruption").is_none());
        let subvolume = usr("rootfstype=btrfs mount.usrflags=subvol=usr").unwrap();
        assert_eq!((subvolume.device, subvolume.types), (None, vec!["btrfs".into()]));
    }
}
