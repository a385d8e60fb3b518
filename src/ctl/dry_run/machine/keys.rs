//! Looking inside a LUKS volume, with the key that the boot would have or the one that stands in.

use std::io::{self, Cursor};

use rustix::io::Errno;

use super::contents::Contents;
use crate::ctl::archive::Archive;
use crate::ctl::read::file_system::LargeFiles;
use crate::ctl::read::xts;
use crate::error::{Kind, Result};
use crate::format::luks::Secret;
use crate::format::reader::Reader;
use crate::plan::tools::appears_at_boot;
use crate::plan::{KeySources, Unlock};
use crate::settings::Luks;
use crate::volume::key_file;

pub struct Keys<'a> {
    pub initramfs: Option<&'a Archive>,
    /// From `--key-file`.
    pub stand_in: Option<Secret>,
}

pub enum Inside {
    Plain(Reader),
    /// The boot may well open it, but we cannot, for this reason.
    Unknown(String),
}

impl Keys<'_> {
    /// An error is one that the boot would have.
    pub fn open(&self, unlock: &Unlock, volume: &Reader, root: &Contents) -> Result<Inside> {
        let by_passphrase = || self.open_by_passphrase(unlock, volume, root);
        match unlock.attacher() {
            None => by_passphrase(),
            Some(Err(refusal)) if unlock.header.takes_passphrase() => {
                log::warn!("{}: {}; trying its other keys", unlock.luks.name, refusal.cause());
                by_passphrase().map_err(|error| refusal.seen(error.cause()))
            }
            Some(Err(refusal)) => Err(refusal),
            Some(Ok(_)) => Ok(match by_passphrase() {
                Ok(Inside::Plain(plain)) => Inside::Plain(plain),
                _ => Inside::Unknown("its key is in hardware, so pass a recovery key as --key-file".into()),
            }),
        }
    }

    fn open_by_passphrase(
        &self,
        Unlock { luks, header, sources, .. }: &Unlock,
        volume: &Reader,
        root: &Contents,
    ) -> Result<Inside> {
        if let Some(Ok(plain)) = luks.try_empty.then(|| xts::open(header, volume, b"")) {
            return Ok(Inside::Plain(plain));
        }
        let source = luks.keyscript.as_deref().or(luks.key_file.as_deref()).unwrap_or("the console");
        let key = self.key(luks, sources, root)?;
        let mut ciphers = header.keyslots.iter().map(|it| &it.area.cipher).chain([&header.segment.cipher]);
        let foreign = ciphers.find(|cipher| *cipher != xts::CIPHER);
        match (key.map(|key| xts::open(header, volume, &key)), foreign) {
            (Some(Ok(plain)), _) => Ok(Inside::Plain(plain)),
            (_, Some(cipher)) => {
                Ok(Inside::Unknown(format!("it uses {cipher}, and slotctl decrypts only {}", xts::CIPHER)))
            }
            (None, _) => Ok(Inside::Unknown(format!("its key comes from {source}, so pass --key-file"))),
            (Some(Err(error)), _) if error.kind() == Kind::WrongKey => {
                Err(error.seen(format!("the key came from {source}")))
            }
            (Some(Err(error)), _) => Err(error),
        }
    }

    fn key(&self, luks: &Luks, sources: &KeySources, root: &Contents) -> Result<Option<Secret>> {
        let stand_in = self.stand_in.as_deref().map(Vec::as_slice);
        match (&luks.keyscript, &luks.key_file) {
            (Some(_), _) => Ok(self.stand_in.clone()),
            (None, Some(path)) => {
                if let Some(place) = sources.key_file.as_ref().filter(|place| root.knows(&place.path)) {
                    return key_file::read(luks, path, Ok(Cursor::new(root.start(&place.path, 16 << 20)?)))
                        .map(Some);
                }
                let file =
                    match self.initramfs.filter(|_| !appears_at_boot(path) && sources.key_file.is_none()) {
                        Some(archive) => Some(archive.data(path).ok_or(io::Error::from(Errno::NOENT))),
                        None => stand_in.map(Ok),
                    };
                file.map(|file| key_file::read(luks, path, file.map(Cursor::new))).transpose()
            }
            // The key that ends a typed line is no part of the passphrase.
            (None, None) => Ok(stand_in.map(|line| line.strip_suffix(b"\n").unwrap_or(line).to_vec().into())),
        }
    }
}
