//! Ed25519 keys in the PEM files that `openssl genpkey` and `openssl pkey -pubout` write.

pub use ed25519_compact::PublicKey;

use super::digest::Algorithm;
use super::{base64, hex, text};
use crate::error::{Error, Result};

/// DER allows a value one encoding, so every Ed25519 public key is these bytes and 32 more.
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The object identifiers of the keys that people bring by mistake.
const OTHER_ALGORITHMS: [(&[u8], &str); 4] = [
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01", "RSA"),
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01", "ECDSA"),
    (b"\x06\x03\x2b\x65\x6e", "X25519"),
    (b"\x06\x03\x2b\x65\x71", "Ed448"),
];
const MAKE_A_KEY: &str = "make a key with: openssl genpkey -algorithm ed25519 -out private.pem";
const EXTRACT_PUBLIC: &str = "use its public half: openssl pkey -in private.pem -pubout -out public.pem";

pub fn public_key(file: &[u8]) -> Result<PublicKey> {
    let Block { label, der } = Block::only(file)?;
    if label.ends_with("PRIVATE KEY") {
        return Err(error!(Invalid, "this is a private key, not a public one").advice(EXTRACT_PUBLIC));
    }
    let key = der.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|key| PublicKey::from_slice(key).ok());
    key.filter(|key| label == "PUBLIC KEY" && key.validate().is_ok()).ok_or_else(|| unusable(&label, &der))
}

#[cfg(feature = "ctl")]
pub fn private_key(file: &[u8]) -> Result<ed25519_compact::KeyPair> {
    /// What PKCS #8 puts between its version and the seed.
    const SEED_PREFIX: &[u8] = b"\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

    let Block { label, der } = Block::only(file)?;
    if label.ends_with("PUBLIC KEY") {
        return Err(error!(Invalid, "this is a public key, which cannot sign")
            .advice("give the private key that it was made from"));
    }
    if label == "ENCRYPTED PRIVATE KEY" {
        return Err(error!(Unsupported, "this key is protected by a passphrase")
            .advice("let openssl ask for it: --key <(openssl pkey -in private.pem)"));
    }
    let seed = der.get(5..).and_then(|rest| rest.strip_prefix(SEED_PREFIX)?.first_chunk());
    seed.and_then(|seed| ed25519_compact::KeyPair::try_from_seed((*seed).into()).ok())
        .ok_or_else(|| unusable(&label, &der))
}

/// The first 16 digits of `openssl pkey -pubin -outform der | sha256sum`.
pub fn fingerprint(key: &PublicKey) -> String {
    let mut digest = Algorithm::Sha256.digest(&[PUBLIC_KEY_PREFIX, key.as_slice()]);
    digest.truncate(8);
    hex::encode(&digest)
}

struct Block {
    label: String,
    der: Vec<u8>,
}

impl Block {
    /// The one block in a file. Line breaks mean nothing, as pasting and CI variables mangle them.
    fn only(file: &[u8]) -> Result<Self> {
        let not_pem = || {
            error!(Invalid, "this is not a PEM file: it has no `-----BEGIN` line")
                .advice("give an Ed25519 key as openssl writes it, not in DER or OpenSSH form")
        };
        let lines = text::lines("", file).map_err(|_| not_pem())?;
        let text: String = lines.iter().map(|line| line.text.replace("\\n", "")).collect();
        let (_, rest) = text.split_once("-----BEGIN ").ok_or_else(not_pem)?;
        if rest.contains("-----BEGIN ") {
            return Err(error!(Ambiguous, "this file holds more than one PEM block")
                .advice("keep each key in a file of its own"));
        }
        let block = rest.split_once("-----").and_then(|(label, rest)| {
            let (body, _) = rest.split_once("-----END ")?;
            Some(Self { label: label.into(), der: base64::decode(body)? })
        });
        block.ok_or_else(|| {
            error!(Invalid, "this PEM file is damaged or cut short").advice("copy it again, whole")
        })
    }
}

/// Says what a block is, when it is not the key that was wanted.
fn unusable(label: &str, der: &[u8]) -> Error {
    let other = OTHER_ALGORITHMS
        .iter()
        .find(|(id, name)| label.starts_with(name) || der.windows(id.len()).any(|bytes| bytes == *id));
    match (label, other) {
        ("CERTIFICATE", _) => error!(Invalid, "this is a certificate, not a key")
            .advice("take out its key with: openssl x509 -in certificate.pem -pubkey -noout"),
        (_, Some((_, name))) => {
            error!(Unsupported, "this is an {name} key, not an Ed25519 one").advice(MAKE_A_KEY)
        }
        _ => error!(Invalid, "this {label} is not a usable Ed25519 key").advice(MAKE_A_KEY),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of the key whose seed is 32 bytes of 7.
    const PUBLIC: &str = "MCowBQYDK2VwAyEA6kpsY+KcUgq+9VB7Ey7F+ZVHdq6+vnuSQh7qaRRG0iw=";

    fn pem(label: &str, body: &str) -> Vec<u8> {
        format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n").into_bytes()
    }

    #[test]
    fn every_way_of_saving_gives_the_key_that_openssl_sees() {
        crate::testing::property::check(100, |random| {
            let end = random.pick(&["\n", "\r\n", "\r", " ", "\\n", " \n\t"]);
            let before = random.pick(&["", "\u{feff}", "# release key\n", "Key of 2026:\n"]);
            let (left, right) = PUBLIC.split_at(random.below(PUBLIC.len()));
            let text = format!(
                "{before}-----BEGIN PUBLIC KEY-----{end}{left}{end}{right}{end}-----END PUBLIC KEY-----"
            );
            let bytes = match random.below(2) {
                0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => text.into_bytes(),
            };
            assert_eq!(fingerprint(&public_key(&bytes).unwrap()), "324be2dea8bc4446");
        });
    }

    #[test]
    fn a_wrong_file_is_named_for_what_it_is() {
        let key = pem("PUBLIC KEY", PUBLIC);
        let weak = format!("MCowBQYDK2VwAyEAAQ{}=", "A".repeat(41));
        for (file, cause) in [
            (pem("PRIVATE KEY", "MC4C"), "a private key"),
            (pem("PUBLIC KEY", "MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8A"), "an RSA key"),
            (pem("RSA PUBLIC KEY", "MIIB"), "an RSA key"),
            (pem("PUBLIC KEY", "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE"), "an ECDSA key"),
            (pem("CERTIFICATE", "MIIB"), "a certificate"),
            (pem("PUBLIC KEY", &weak), "not a usable Ed25519 key"),
            (pem("PUBLIC KEY", "MCow*"), "damaged"),
            (key[..60].to_vec(), "cut short"),
            (key.repeat(2), "more than one"),
            (base64::decode(PUBLIC).unwrap(), "not a PEM file"),
            (b"ssh-ed25519 AAAAC3Nz".to_vec(), "not a PEM file"),
            (Vec::new(), "not a PEM file"),
        ] {
            let error = public_key(&file).unwrap_err();
            assert!(error.cause().contains(cause), "wanted `{cause}`, got: {error}");
        }
    }
}
