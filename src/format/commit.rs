//! An OSTree commit, `(a{sv}aya(say)sstayay)`, and the detached metadata that holds its signatures.

use ed25519_compact::Signature;

use super::gvariant;

pub type Digest = [u8; 32];

/// The fs-verity digest of the composefs image that the commit stands for.
pub fn image_digest(commit: &[u8]) -> Option<Digest> {
    gvariant::lookup(metadata(commit)?, "ostree.composefs.digest.v0", "ay")?.try_into().ok()
}

/// For a commit that bootc has made of a container, the one that the container was made of.
pub fn bootc_parent(commit: &[u8]) -> Option<Digest> {
    let metadata = metadata(commit)?;
    gvariant::lookup(metadata, "ostree.container.image-config", "s")?;
    commit.get(metadata.len()..gvariant::member_end(commit, 1)?)?.try_into().ok()
}

pub fn signatures(detached: &[u8]) -> impl Iterator<Item = Signature> {
    let list = gvariant::lookup(detached, "ostree.sign.ed25519", "aay").unwrap_or_default();
    gvariant::elements(list, 1).filter_map(|bytes| Signature::from_slice(bytes).ok())
}

fn metadata(commit: &[u8]) -> Option<&[u8]> {
    commit.get(..gvariant::member_end(commit, 0)?)
}
