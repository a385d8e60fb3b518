//! The part of a key file that crypttab makes the passphrase.

use std::io::{self, Read, Seek, SeekFrom};

use crate::error::{Context, Result};
use crate::format::luks::Secret;
use crate::settings::Luks;

/// cryptsetup's own limit.
const MAX_SIZE: u64 = 8 << 20;

/// `opened` is the outcome of opening `path`.
pub fn read(luks: &Luks, path: &str, opened: io::Result<impl Read + Seek>) -> Result<Secret> {
    let key = opened.and_then(|mut file| {
        let rest = file.seek(SeekFrom::End(0))?.saturating_sub(luks.key_offset as u64);
        let size = luks.key_size.filter(|&size| size > 0).map_or(rest, |size| size as u64);
        if size > MAX_SIZE {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut key = Secret::new(vec![0; size as usize]);
        file.seek(SeekFrom::Start(luks.key_offset as u64))?;
        file.read_exact(&mut key).map(|()| key)
    });
    let key = key.context(format_args!("cannot read the key file {path}"));
    key.map_err(|error| {
        error.advice(format!("pack it with --add KEY:{path}, or for the data put it in the root"))
    })
}
