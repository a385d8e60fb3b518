//! A key that seals images and signs commits.

use std::path::Path;
use std::process::Command;

use crate::{Image, host};

/// An Ed25519 key, as openssl makes it.
pub struct Key(Image);

impl Key {
    pub fn generate() -> Self {
        Self(Image::blank(0).with("openssl genpkey -algorithm ed25519 -out $IMAGE"))
    }

    /// In PEM.
    pub fn public(&self) -> String {
        self.0.run("openssl pkey -in $IMAGE -pubout")
    }

    /// As OSTree lists a public key.
    pub fn base64(&self) -> String {
        self.0.run("openssl pkey -in $IMAGE -pubout -outform der | tail -c 32 | base64")
    }

    /// A command that prints the signature of `file`.
    pub fn signing(&self, file: &str) -> String {
        format!("openssl pkeyutl -sign -rawin -inkey {:?} -in {file}", self.0.path())
    }

    #[track_caller]
    pub fn seal(&self, image: Image) -> Image {
        self.seal_with(&host::slotctl(), image)
    }

    #[track_caller]
    pub fn seal_with(&self, slotctl: &Path, image: Image) -> Image {
        host::output(Command::new(slotctl).arg("seal").arg(image.path()).arg("--key").arg(self.0.path()));
        image
    }
}
