//! A composefs mount, and the words for its faults, which the boot and `slotctl explain` share.

use super::Place;
use crate::error::Error;
use crate::format::bytes::Fields;
use crate::format::commit::Digest;
use crate::format::hex;

const MAGIC: u32 = 0xd078_629a;
const DEPLOY_AGAIN: &str = "boot another entry, and deploy this one again";

/// `/` as an overlay of an erofs `image`, which has the names and modes, and of the `objects` with the contents.
#[derive(Clone, Debug, PartialEq)]
pub struct Composefs {
    pub image: Place,
    pub objects: Place,
    /// Has the kernel hold each object to the fs-verity digest that the image has for it.
    pub requires_verity: bool,
    /// The image's own, from a signed commit.
    pub digest: Option<Digest>,
    /// Takes changes, in its `upper` and `work`.
    pub layer: Option<Place>,
    pub is_writable: bool,
}

impl Composefs {
    /// The options of the erofs that starts with `header`.
    pub fn image_options(&self, header: &[u8]) -> Result<&'static str, Error> {
        if header.le32(0) != MAGIC {
            return Err(error!(Invalid, "{} is not a composefs image", self.image).advice(DEPLOY_AGAIN));
        }
        Ok(if header.le32(8) & 1 == 0 { "noacl" } else { "" })
    }

    pub fn check_digest(&self, measured: &[u8]) -> Result<(), Error> {
        let Some(signed) = self.digest.filter(|signed| signed != measured) else { return Ok(()) };
        Err(error!(Invalid, "{} is not the image that was signed", self.image)
            .seen(format!("its fs-verity digest is {}", hex::encode(measured)))
            .seen(format!("the commit has {}", hex::encode(&signed)))
            .advice(DEPLOY_AGAIN))
    }

    pub fn lacking_verity(&self) -> Error {
        error!(Invalid, "{} has no fs-verity", self.image).advice(
            "the kernel needs CONFIG_FS_VERITY and ext4 `tune2fs -O verity`; then run `ostree admin post-copy`",
        )
    }

    pub fn old_overlay() -> Error {
        error!(Unsupported, "this kernel's overlayfs cannot require fs-verity")
            .advice("use Linux 6.6 or later, or set composefs.enabled = yes")
    }

    pub fn lacking_loop() -> Error {
        error!(Unsupported, "this kernel's erofs cannot mount a file, and there is no loop device")
            .advice("pack the driver with slotctl build --module loop")
    }
}
