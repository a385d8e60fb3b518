//! A key that seals images.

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

    #[track_caller]
    pub fn seal(&self, image: Image) -> Image {
        host::output(
            Command::new(host::slotctl()).arg("seal").arg(image.path()).arg("--key").arg(self.0.path()),
        );
        image
    }
}
