//! From the keys in the initramfs, by way of a signed commit, to the digest of a composefs image.

use ed25519_compact::PublicKey;

use super::Deployment;
use crate::error::Result;
use crate::files::Files;
use crate::format::commit::{self, Digest};
use crate::format::digest::Algorithm;
use crate::format::{base64, hex, text};

const SIGN: &str = "sign it with `ostree sign` and one of the listed keys, and pull it again";
const PULL_AGAIN: &str = "boot another entry, and pull this commit again";
/// A check takes milliseconds on a slow board, and the disk may hold thousands.
const MAX_SIGNATURES: usize = 64;

/// One to a line, in base64.
pub fn keys(initramfs: &dyn Files, path: &str) -> Result<Vec<PublicKey>> {
    const FORM: &str = "give each Ed25519 public key a line, as its 32 bytes in base64";
    let file = initramfs.read(path)?.ok_or_else(|| {
        error!(Missing, "composefs is to be signed, but the initramfs has no {path}")
            .advice("put the public key there in the tree, and build with --rootfs")
    })?;
    let mut keys = Vec::new();
    for line in text::lines(path, &file)? {
        let key = base64::decode(&line.text).and_then(|bytes| PublicKey::from_slice(&bytes).ok());
        let key = key.filter(|key| key.validate().is_ok());
        keys.push(key.ok_or_else(|| line.locate(error!(Invalid, "this is not a public key").advice(FORM)))?);
    }
    if keys.is_empty() { Err(error!(Invalid, "{path} holds no key").advice(FORM)) } else { Ok(keys) }
}

/// The digest that the deployment's image must have, by the word of a key at `key_path`.
pub fn signed_digest(
    deployment: &Deployment,
    sysroot: &dyn Files,
    initramfs: &dyn Files,
    key_path: &str,
) -> Result<Digest> {
    let keys = keys(initramfs, key_path)?;
    let mut signed = Commit::read(sysroot, deployment.commit())?;
    // bootc makes a commit of its own on the device, which nobody has signed.
    if let Some(parent) = commit::bootc_parent(&signed.bytes).filter(|_| signed.detached.is_none()) {
        signed = Commit::read(sysroot, &hex::encode(&parent))?;
    }
    let Commit { name, bytes, detached } = &signed;
    let mut signatures =
        commit::signatures(detached.as_deref().unwrap_or_default()).take(MAX_SIGNATURES).peekable();
    if signatures.peek().is_none() {
        return Err(error!(Invalid, "commit {name} has no Ed25519 signature").advice(SIGN));
    }
    if !signatures.any(|signature| keys.iter().any(|key| key.verify(bytes, &signature).is_ok())) {
        return Err(error!(WrongKey, "commit {name} is signed by no key of {key_path}").advice(SIGN));
    }
    commit::image_digest(bytes).ok_or_else(|| {
        error!(Invalid, "commit {name} has no digest of its composefs image")
            .advice("make it with `ostree commit --generate-composefs-metadata`")
    })
}

struct Commit {
    name: String,
    bytes: Vec<u8>,
    detached: Option<Vec<u8>>,
}

impl Commit {
    fn read(sysroot: &dyn Files, name: &str) -> Result<Self> {
        let (folder, rest) = name.split_at_checked(2).unwrap_or_default();
        let path = format!("/ostree/repo/objects/{folder}/{rest}.commit");
        let bytes = sysroot.read(&path)?;
        let bytes = bytes.ok_or_else(|| error!(Invalid, "commit {name} is missing").advice(PULL_AGAIN))?;
        if hex::encode(&Algorithm::Sha256.digest(&[&bytes])) != name {
            return Err(error!(Invalid, "commit {name} has been altered").advice(PULL_AGAIN));
        }
        Ok(Self { name: name.into(), bytes, detached: sysroot.read(&format!("{path}meta"))? })
    }
}
