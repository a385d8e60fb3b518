//! LUKS1 and LUKS2 headers, and the way from a passphrase to the volume key.
//!
//! No cipher is here. The caller decrypts a keyslot's area, so whatever the kernel has will do.

mod copies;
mod kdf;
mod keyslot;
mod luks1;
mod luks2;
#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use super::bytes::Fields;
use super::digest::Algorithm;
use super::reader::Reader;
use crate::error::{Error, Result};
use keyslot::KeyDigest;
pub use keyslot::Keyslot;

/// Key material, wiped when dropped. Make it at its full size: growing it leaves a copy behind.
///
/// No structure here holds one, so their `Debug` forms are safe to show.
pub type Secret = zeroize::Zeroizing<Vec<u8>>;

/// Gives the plain bytes of a keyslot's area, from the key that its passphrase derives.
pub type Decrypt<'a> = dyn FnMut(&Keyslot, &Secret) -> Result<Secret> + 'a;

/// The unit of IVs and of keyslot areas, whatever the data's sector size.
pub const SECTOR: u64 = 512;
const MAGIC: &[u8] = b"LUKS\xba\xbe";
/// What `cryptsetup-reencrypt` puts on a LUKS1 volume while it works.
const REENCRYPTING_MAGIC: &[u8] = b"LUKS\xde\xad";
/// In bytes. The longest in use, for AES-256 in XTS mode, has 64.
const KEY_SIZES: RangeInclusive<u64> = 8..=256;
const MAX_CIPHER_LENGTH: usize = 128;
/// More than a hash or a KDF uses.
const STACK_TO_WIPE: usize = 32 << 10;
const RESTORE: &str = "restore the header with cryptsetup luksHeaderRestore";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// 1 or 2.
    pub version: u16,
    /// Hex digits in lower case, and dashes.
    pub uuid: String,
    pub label: String,
    pub segment: Segment,
    /// Of the volume key, in bytes.
    pub key_size: usize,
    /// The persistent flags, in dm-crypt's words.
    pub dm_flags: Vec<&'static str>,
    /// In the order to try. Never empty.
    pub keyslots: Vec<Keyslot>,
    /// What is amiss but does not stop the volume from opening.
    pub warnings: Vec<String>,
    digest: KeyDigest,
}

/// The encrypted data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    /// In bytes, from the start of the volume.
    pub offset: u64,
    /// In bytes, or `None` for all the rest of the volume.
    pub size: Option<u64>,
    /// One safe word for a dm table.
    pub cipher: String,
    pub sector_size: u32,
    /// The IV of the first sector. IVs count in [`SECTOR`]s: there is no `iv_large_sectors`.
    pub iv_offset: u64,
}

impl Header {
    pub fn read(volume: &Reader) -> Result<Self> {
        // A start that cannot be read may still have a second copy behind it.
        let start: [u8; 8] = volume.array(0).unwrap_or_default();
        let header = if start.starts_with(REENCRYPTING_MAGIC) {
            Err(reencrypting())
        } else if start.starts_with(MAGIC) && start.be16(6) == 1 {
            luks1::read(volume)
        } else {
            luks2::read(volume)
        };
        let header = header.map_err(|error| error.or_advice(RESTORE))?;
        header.segment.length(volume.size())?;
        Ok(header)
    }

    /// The volume key, from the first keyslot that `passphrase` opens.
    ///
    /// The error is a `WrongKey` only if some keyslot could be tried.
    pub fn unlock(&self, passphrase: &[u8], free_memory_kib: u64, decrypt: &mut Decrypt) -> Result<Secret> {
        let mut skipped = Vec::new();
        for keyslot in &self.keyslots {
            let outcome = keyslot.open(passphrase, free_memory_kib, decrypt);
            let outcome = outcome.map(|key| self.digest.matches(&key).then_some(key));
            zeroize::zeroize_stack::<STACK_TO_WIPE>();
            match outcome {
                Ok(Some(key)) => return Ok(key),
                Ok(None) => {}
                Err(error) => {
                    let error = error.about(&format_args!("keyslot {}", keyslot.number));
                    log::warn!("skipping {}", error.cause());
                    skipped.push(error);
                }
            }
        }
        if skipped.len() == self.keyslots.len() {
            return Err(no_usable_keyslot(&skipped));
        }
        let wrong = error!(WrongKey, "wrong key: it opens no keyslot")
            .advice("check the key with cryptsetup open --test-passphrase");
        Err(skipped.iter().fold(wrong, |wrong, error| wrong.seen(format!("skipped {}", error.cause()))))
    }
}

impl Segment {
    /// The bytes of data in a volume of `volume_size` bytes: whole sectors, and at least one.
    pub fn length(&self, volume_size: u64) -> Result<u64> {
        let room = volume_size.saturating_sub(self.offset);
        let length = self.size.unwrap_or(room);
        let length = length - length.checked_rem(self.sector_size.into()).unwrap_or(0);
        if length == 0 || length > room {
            let offset = self.offset;
            return Err(error!(
                Invalid,
                "the LUKS data at byte {offset} does not fit in {volume_size} bytes"
            )
            .advice("this is a detached header, or the image is cut short: write the whole volume"));
        }
        Ok(length)
    }
}

/// The first keyslot's reason in full, and a line for each of the others.
fn no_usable_keyslot(reasons: &[Error]) -> Error {
    let Some((first, others)) = reasons.split_first() else {
        return error!(Invalid, "no keyslot is in use, or each has the priority `ignore`")
            .advice("add one with cryptsetup luksAddKey, or raise one with cryptsetup config --priority");
    };
    let error = first.clone().about(&"no keyslot can be used");
    others.iter().fold(error, |error, other| error.seen(other.cause()))
}

/// Leaves out with a warning each keyslot that we cannot use, since another may open the volume.
fn usable(keyslots: Vec<(u32, Result<Keyslot>)>, warnings: &mut Vec<String>) -> Result<Vec<Keyslot>> {
    let (mut usable, mut reasons) = (Vec::new(), Vec::new());
    for (number, keyslot) in keyslots {
        match keyslot {
            Ok(keyslot) => usable.push(keyslot),
            Err(error) => {
                let error = error.about(&format_args!("keyslot {number}"));
                warnings.push(format!("skipping {}", error.cause()));
                reasons.push(error);
            }
        }
    }
    if usable.is_empty() { Err(no_usable_keyslot(&reasons)) } else { Ok(usable) }
}

fn within(what: &str, value: u64, limits: RangeInclusive<u64>) -> Result<u32> {
    u32::try_from(value).ok().filter(|_| limits.contains(&value)).ok_or_else(|| {
        let (least, most) = limits.into_inner();
        error!(Invalid, "{what} is {value}, outside the limits of {least} to {most}")
    })
}

fn checked_key_size(bytes: u64) -> Result<usize> {
    within("the key size", bytes, KEY_SIZES).map(|bytes| bytes as usize)
}

fn checked_hash(name: &str) -> Result<Algorithm> {
    Algorithm::named(name).ok_or_else(|| {
        error!(Unsupported, "the hash `{name}` is not supported").advice("use --hash sha256 or sha512")
    })
}

fn checked_cipher(spec: &str) -> Result<String> {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_,:()".contains(&byte);
    if !(1..=MAX_CIPHER_LENGTH).contains(&spec.len()) || !spec.bytes().all(is_safe) {
        return Err(error!(Invalid, "`{spec}` is not a cipher's name"));
    }
    refuse_null_cipher(spec)?;
    Ok(spec.into())
}

/// Whoever can write the disk can forge a header with one. It would take any passphrase, and then
/// store our secrets in the clear or under the forger's key.
fn refuse_null_cipher(spec: &str) -> Result<()> {
    if spec.as_bytes().windows(4).any(|part| part.eq_ignore_ascii_case(b"null")) {
        return Err(error!(Unsupported, "the null cipher `{spec}` encrypts nothing")
            .advice("the header may be forged: restore it, or format the volume with a real cipher"));
    }
    Ok(())
}

/// Both versions keep the UUID at the same place. It goes into device-mapper names.
fn checked_uuid(header: &[u8]) -> Result<String> {
    let uuid = header.text(168, 40).to_ascii_lowercase();
    if uuid.is_empty() || !uuid.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-') {
        return Err(error!(Invalid, "`{uuid}` is not a UUID"));
    }
    Ok(uuid)
}

fn reencrypting() -> Error {
    error!(Unsupported, "the volume is in the middle of re-encryption")
        .advice("finish it with cryptsetup reencrypt --resume-only")
}

fn detached() -> Error {
    error!(Unsupported, "this is a detached LUKS header: its data is on another device")
        .advice("format the volume without --header")
}
