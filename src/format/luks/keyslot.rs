//! One keyslot: the volume key, spread over stripes and encrypted under a passphrase.

use std::ops::Range;

use super::checks::{SECTOR, checked_hash, checked_key_size, within};
use super::kdf::{Kdf, LOWER_COST, Pbkdf2};
use super::secret::Secret;
use crate::error::Result;
use crate::format::digest::Algorithm;

/// cryptsetup always writes 4,000.
const MAX_STRIPES: u64 = 8192;

/// Gives the plain bytes of a keyslot's area, from the key that its passphrase derives.
pub type Decrypt<'a> = dyn FnMut(&Keyslot, &Secret) -> Result<Secret> + 'a;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keyslot {
    pub number: u32,
    pub area: Area,
    pub(super) kdf: Kdf,
    pub(super) stripes: Stripes,
}

/// Encrypted in sectors of 512 bytes, whose IVs count from 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Area {
    /// In bytes, from the start of the volume. Like `length`, a multiple of 512.
    pub offset: u64,
    pub length: u64,
    /// One safe word for a dm table.
    pub cipher: String,
    /// Of the key that [`Keyslot::derive`] gives, in bytes.
    pub key_size: usize,
}

/// The anti-forensic form of a key, which is lost once any part of it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stripes {
    hash: Algorithm,
    count: usize,
    pub key_size: usize,
}

/// Tells the volume key from what a wrong passphrase yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyDigest {
    kdf: Pbkdf2,
    expected: Vec<u8>,
}

impl Keyslot {
    /// The memory that [`derive`](Self::derive) takes.
    pub fn memory_kib(&self) -> u64 {
        self.kdf.memory_kib()
    }

    /// The key of this keyslot's area.
    pub fn derive(&self, passphrase: &[u8]) -> Result<Secret> {
        self.kdf.derive(passphrase, self.area.key_size)
    }

    /// The volume key if the passphrase is right, and noise if not.
    pub(super) fn open(&self, passphrase: &[u8], free_kib: u64, decrypt: &mut Decrypt) -> Result<Secret> {
        let needed_kib = self.memory_kib();
        if needed_kib > free_kib {
            return Err(error!(
                System,
                "Argon2 needs {needed_kib} KiB of memory, and {free_kib} KiB are free"
            )
            .advice(LOWER_COST));
        }
        self.stripes.merge(&decrypt(self, &self.derive(passphrase)?)?)
    }
}

impl Area {
    /// The area at `offset` that holds `stripes`, which must lie within `room`.
    pub(super) fn new(
        offset: u64,
        room: Range<u64>,
        stripes: &Stripes,
        cipher: String,
        key_size: usize,
    ) -> Result<Self> {
        let length = ((stripes.count * stripes.key_size) as u64).next_multiple_of(SECTOR);
        if !offset.is_multiple_of(SECTOR) || offset < room.start || length > room.end.saturating_sub(offset) {
            return Err(error!(Invalid, "its {length} bytes at {offset} are out of place"));
        }
        Ok(Self { offset, length, cipher, key_size })
    }
}

impl Stripes {
    pub fn new(hash: &str, count: u64, key_size: u64) -> Result<Self> {
        Ok(Self {
            hash: checked_hash(hash)?,
            count: within("the stripe count", count, 1..=MAX_STRIPES)? as usize,
            key_size: checked_key_size(key_size)?,
        })
    }

    fn merge(&self, area: &[u8]) -> Result<Secret> {
        let stripes = area.get(..self.count * self.key_size);
        let stripes = stripes.ok_or_else(|| error!(Invalid, "its decrypted area is cut short"))?;
        let digest_size = self.hash.digest(&[]).len();
        let mut key = Secret::new(vec![0; self.key_size]);
        for (index, stripe) in stripes.chunks(self.key_size).enumerate() {
            if index > 0 {
                self.diffuse(&mut key, digest_size);
            }
            key.iter_mut().zip(stripe).for_each(|(byte, mask)| *byte ^= mask);
        }
        Ok(key)
    }

    /// Replaces each digest-sized piece with the digest of its number and itself.
    fn diffuse(&self, key: &mut [u8], digest_size: usize) {
        for (number, piece) in (0u32..).zip(key.chunks_mut(digest_size)) {
            let digest = Secret::new(self.hash.digest(&[&number.to_be_bytes(), piece]));
            piece.iter_mut().zip(digest.iter()).for_each(|(byte, new)| *byte = *new);
        }
    }
}

impl KeyDigest {
    pub fn new(kdf: Pbkdf2, expected: Vec<u8>) -> Result<Self> {
        // A short digest would pass wrong keys.
        within("the key digest's size", expected.len() as u64, 20..=64)?;
        Ok(Self { kdf, expected })
    }

    /// The digest is public, so the comparison need not take constant time.
    pub fn matches(&self, key: &[u8]) -> bool {
        *self.kdf.derive(key, self.expected.len()) == self.expected
    }
}
