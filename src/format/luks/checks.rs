//! What the fields of either version's header must be.

use std::ops::RangeInclusive;

use crate::error::{Error, Result};
use crate::format::bytes::Fields;
use crate::format::digest::Algorithm;

/// The unit of IVs and of keyslot areas, whatever the data's sector size.
pub const SECTOR: u64 = 512;
pub const MAGIC: &[u8] = b"LUKS\xba\xbe";
/// In bytes. The longest in use, for AES-256 in XTS mode, has 64.
const KEY_SIZES: RangeInclusive<u64> = 8..=256;
const MAX_CIPHER_LENGTH: usize = 128;

pub fn within(what: &str, value: u64, limits: RangeInclusive<u64>) -> Result<u32> {
    u32::try_from(value).ok().filter(|_| limits.contains(&value)).ok_or_else(|| {
        let (least, most) = limits.into_inner();
        error!(Invalid, "{what} is {value}, outside the limits of {least} to {most}")
    })
}

pub fn checked_key_size(bytes: u64) -> Result<usize> {
    within("the key size", bytes, KEY_SIZES).map(|bytes| bytes as usize)
}

pub fn checked_hash(name: &str) -> Result<Algorithm> {
    Algorithm::named(name).ok_or_else(|| {
        error!(Unsupported, "the hash `{name}` is not supported").advice("use --hash sha256 or sha512")
    })
}

pub fn checked_cipher(spec: &str) -> Result<String> {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-_,:()".contains(&byte);
    if !(1..=MAX_CIPHER_LENGTH).contains(&spec.len()) || !spec.bytes().all(is_safe) {
        return Err(error!(Invalid, "`{spec}` is not a cipher's name"));
    }
    refuse_null_cipher(spec)?;
    Ok(spec.into())
}

/// Whoever can write the disk can forge a header with one. It would take any passphrase, and then
/// store our secrets in the clear or under the forger's key.
pub fn refuse_null_cipher(spec: &str) -> Result<()> {
    if spec.as_bytes().windows(4).any(|part| part.eq_ignore_ascii_case(b"null")) {
        return Err(error!(Unsupported, "the null cipher `{spec}` encrypts nothing")
            .advice("the header may be forged: restore it, or format the volume with a real cipher"));
    }
    Ok(())
}

/// Both versions keep the UUID at the same place. It goes into device-mapper names.
pub fn checked_uuid(header: &[u8]) -> Result<String> {
    let uuid = header.text(168, 40).to_ascii_lowercase();
    if uuid.is_empty() || !uuid.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-') {
        return Err(error!(Invalid, "`{uuid}` is not a UUID"));
    }
    Ok(uuid)
}

pub fn reencrypting() -> Error {
    error!(Unsupported, "the volume is in the middle of re-encryption")
        .advice("finish it with cryptsetup reencrypt --resume-only")
}

pub fn detached() -> Error {
    error!(Unsupported, "this is a detached LUKS header: its data is on another device")
        .advice("format the volume without --header")
}
