//! The hash functions that we can compute ourselves, chosen by the name that a header gives.

use sha2::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "sha1" => Self::Sha1,
            "sha224" => Self::Sha224,
            "sha256" => Self::Sha256,
            "sha384" => Self::Sha384,
            "sha512" => Self::Sha512,
            _ => return None,
        })
    }

    /// The digest of `parts`, one after another.
    pub fn digest(self, parts: &[&[u8]]) -> Vec<u8> {
        fn with<D: Digest>(parts: &[&[u8]]) -> Vec<u8> {
            parts.iter().fold(D::new(), D::chain_update).finalize().to_vec()
        }
        match self {
            Self::Sha1 => with::<sha1::Sha1>(parts),
            Self::Sha224 => with::<sha2::Sha224>(parts),
            Self::Sha256 => with::<sha2::Sha256>(parts),
            Self::Sha384 => with::<sha2::Sha384>(parts),
            Self::Sha512 => with::<sha2::Sha512>(parts),
        }
    }
}
