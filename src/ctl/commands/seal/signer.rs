//! Where a seal's signature comes from.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ed25519_compact::{SecretKey, Signature};

use super::Args;
use crate::ctl::read::input;
use crate::error::{Context, Result};
use crate::format::base64;
use crate::format::hex;
use crate::format::pem::{self, PublicKey};

pub struct Signer {
    pub public_key: PublicKey,
    method: Method,
}

enum Method {
    Key(SecretKey),
    Program(PathBuf),
    Given(Signature),
    /// The message is all that this run makes.
    Later,
}

impl Signer {
    /// Reads the keys now, so that a wrong file is refused before the image is hashed.
    pub fn chosen(args: &Args) -> Result<Self> {
        if let Some(path) = &args.key {
            let pair = input::parse(path, pem::private_key)?;
            return Ok(Self { public_key: pair.pk, method: Method::Key(pair.sk) });
        }
        let public_key = input::parse(&args.public_key.clone().unwrap_or_default(), pem::public_key)?;
        let method = match (&args.signer, &args.signature) {
            (Some(program), _) => Method::Program(program.clone()),
            (_, Some(path)) => Method::Given(input::parse(path, decode)?),
            _ => Method::Later,
        };
        Ok(Self { public_key, method })
    }

    /// A signature that the init will accept.
    pub fn sign(&self, message: &[u8]) -> Result<[u8; Signature::BYTES]> {
        let signature = match &self.method {
            Method::Key(key) => Some(key.sign(message, None)),
            Method::Program(program) => Some(ask(program, message)?),
            Method::Given(signature) => Some(*signature),
            Method::Later => None,
        };
        let fitting = signature.filter(|signature| self.public_key.verify(message, signature).is_ok());
        fitting.map(|signature| *signature).ok_or_else(|| {
            let key = pem::fingerprint(&self.public_key);
            error!(Invalid, "the signature is not one of this image by the key {key}")
                .advice("sign this image's message with that key, as plain Ed25519 (openssl pkeyutl -rawin)")
        })
    }
}

/// The message goes in a file, as openssl cannot sign a pipe. That leaves stdin free for a PIN.
fn ask(program: &Path, message: &[u8]) -> Result<Signature> {
    let name = program.display();
    let file = tempfile::NamedTempFile::new().and_then(|mut file| file.write_all(message).map(|()| file));
    let file = file.context("cannot write the message to the temporary directory")?;
    let answer =
        Command::new(program).arg(file.path()).stdin(Stdio::inherit()).stderr(Stdio::inherit()).output();
    let answer = answer.context(format_args!("cannot run the signer {name}"))?;
    if !answer.status.success() {
        return Err(error!(System, "the signer {name} failed ({})", answer.status)
            .advice("the image is unchanged: mend the signer and seal it again"));
    }
    decode(&answer.stdout).map_err(|error| error.about(format_args!("the output of {name}")))
}

/// Raw as from openssl, or in hex or base64 as from signing services. Their lengths tell them apart.
fn decode(bytes: &[u8]) -> Result<Signature> {
    let text = String::from_utf8_lossy(bytes);
    let readings = [Some(bytes.into()), hex::decode(text.trim()), base64::decode(&text)];
    readings.iter().flatten().find_map(|reading| Signature::from_slice(reading).ok()).ok_or_else(|| {
        error!(Invalid, "these {} bytes are not an Ed25519 signature", bytes.len())
            .advice("give its 64 bytes and nothing else: raw, in hex or in base64")
    })
}
