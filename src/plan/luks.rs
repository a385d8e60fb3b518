//! The work on a LUKS volume.

use super::{Place, Tool};
use crate::error::Result;
use crate::format::luks::Header;
use crate::format::reader::Reader;
use crate::settings::Luks;

#[derive(Clone, Debug, PartialEq)]
pub struct Unlock {
    pub luks: Luks,
    pub device: String,
    pub header: Header,
    /// Where the header is, while it is not yet on the device.
    pub header_file: Option<&'static str>,
    pub uuid: String,
    pub size: u64,
    pub sources: KeySources,
}

/// Where the programs and files are that crypttab's line calls for.
#[derive(Clone, Debug, PartialEq)]
pub struct KeySources {
    /// systemd-cryptsetup, for a key in hardware.
    pub attacher: Option<Result<Tool>>,
    pub keyscript: Option<Tool>,
    /// `None` unless it is the root's.
    pub key_file: Option<Place>,
}

/// Makes a blank volume LUKS2, and opens it.
#[derive(Clone, Debug, PartialEq)]
pub struct Encrypt {
    pub luks: Luks,
    pub device: String,
    pub sector_size: u32,
    pub sources: KeySources,
    pub cryptsetup: Tool,
    /// systemd-cryptenroll, where the key is for a TPM.
    pub enroller: Option<Tool>,
}

impl Encrypt {
    /// Room for 15 keyslots. It is put together in RAM.
    pub const HEADER_SIZE: u64 = 4 << 20;
}

impl Unlock {
    /// For the volume at `device`, whose bytes are `volume`.
    pub fn new(luks: &Luks, device: &str, volume: &Reader, sources: KeySources) -> Result<Self> {
        let mut header = Header::read(volume)?;
        for warning in &header.warnings {
            log::warn!("{}: {warning}", device.rsplit('/').next().unwrap_or_default());
        }
        if let Some(number) = luks.key_slot {
            header.keyslots.retain(|keyslot| keyslot.number == number);
        }
        Ok(Self {
            luks: luks.clone(),
            device: device.into(),
            // cryptsetup knows its mappings by this form.
            uuid: format!("CRYPT-LUKS{}-{}-{}", header.version, header.uuid.replace('-', ""), luks.name),
            size: header.segment.length(volume.size())?,
            header,
            header_file: None,
            sources,
        })
    }

    /// systemd-cryptsetup, if crypttab names a key in hardware. An error if that cannot give one.
    pub fn attacher(&self) -> Option<Result<&Tool>> {
        let Self { luks, header, sources, .. } = self;
        let (attacher, token) = (sources.attacher.as_ref()?, luks.tokens().next()?);
        // With a key file, systemd takes from there what the header would hold.
        let is_enrolled = luks.tokens().any(|token| header.has_token(token.name()))
            || (luks.key_file.is_some() && luks.keyscript.is_none())
            || luks.option("fido2-cid").is_some();
        Some(match is_enrolled {
            true => attacher.as_ref().map_err(Clone::clone),
            false => Err(error!(Invalid, "no {token} is enrolled in its header")
                .advice("enrol one with systemd-cryptenroll")),
        })
    }
}
