//! dm-verity, in systemd's words, and the keys that seals are checked against.

use super::value::{self, boolean, number};
use super::{Device, Purpose, Settings};
use crate::error::Result;
use crate::files::Files;
use crate::format::hex;
use crate::format::verity::Tree;

const CORRUPTION_MODES: [&str; 3] = ["restart_on_corruption", "panic_on_corruption", "ignore_corruption"];
const KERNEL_FLAGS: [&str; 5] = [
    "ignore_zero_blocks",
    "check_at_most_once",
    "restart_on_error",
    "panic_on_error",
    "try_verify_in_tasklet",
];
/// These steer systemd's units, or label a superblock that is being made.
const WITHOUT_EFFECT: [&str; 7] = ["auto", "noauto", "fail", "nofail", "_netdev", "x_initrd.attach", "uuid"];

#[derive(Debug)]
pub struct Verity {
    pub root_hash: Option<Vec<u8>>,
    #[cfg(feature = "seal")]
    pub keys: Vec<ed25519_compact::PublicKey>,
    pub data_device: Option<Device>,
    pub hash_device: Option<Device>,
    pub hash_offset: Option<u64>,
    pub has_superblock: bool,
    /// What the options say of a tree without a superblock. `data_blocks` is 0 where they do not.
    pub tree: Tree,
    pub fec_device: Option<Device>,
    pub fec_offset: u64,
    pub fec_roots: u8,
    pub on_corruption: &'static str,
    pub flags: Vec<&'static str>,
}

impl Default for Verity {
    /// `veritysetup`'s defaults, but that corruption restarts the machine.
    fn default() -> Self {
        Self {
            root_hash: None,
            #[cfg(feature = "seal")]
            keys: Vec::new(),
            data_device: None,
            hash_device: None,
            hash_offset: None,
            has_superblock: true,
            tree: Tree {
                hash_type: 1,
                algorithm: "sha256".into(),
                data_block_size: 4096,
                hash_block_size: 4096,
                data_blocks: 0,
                salt: Vec::new(),
                uuid: [0; 16],
                hash_start: 0,
            },
            fec_device: None,
            fec_offset: 0,
            fec_roots: 2,
            on_corruption: "restart_on_corruption",
            flags: Vec::new(),
        }
    }
}

fn implied(half: &[u8; 16]) -> Device {
    Device::PartUuid { prefix: hex::uuid(half), offset: 0 }
}

impl Verity {
    /// By systemd's rule, a root hash starts with its data's PARTUUID and ends with its tree's.
    pub fn implied_data_device(&self) -> Option<Device> {
        self.root_hash.as_ref()?.first_chunk().map(implied)
    }

    pub fn implied_hash_device(&self) -> Option<Device> {
        self.root_hash.as_ref()?.last_chunk().map(implied)
    }

    pub fn is_wanted(&self) -> bool {
        self.has_keys() || self.root_hash.is_some()
    }

    pub fn keys_alone(&self) -> Self {
        Self {
            #[cfg(feature = "seal")]
            keys: self.keys.clone(),
            ..Self::default()
        }
    }

    pub fn has_keys(&self) -> bool {
        #[cfg(feature = "seal")]
        return !self.keys.is_empty();
        #[cfg(not(feature = "seal"))]
        false
    }

    #[cfg(feature = "seal")]
    pub(super) fn add_key(&mut self, path: &str, initramfs: &dyn Files) -> Result<()> {
        let pem = initramfs.read(path)?.ok_or_else(|| {
            error!(Invalid, "{path} is not in the initramfs")
                .advice(format!("pack it with --add KEY.pem:{path}"))
        })?;
        self.keys.push(crate::format::pem::public_key(&pem).map_err(|error| error.about(path))?);
        Ok(())
    }

    #[cfg(not(feature = "seal"))]
    pub(super) fn add_key(&mut self, _path: &str, _initramfs: &dyn Files) -> Result<()> {
        Err(crate::error::Error::without_feature("seal"))
    }

    /// False for an option that we do not know.
    fn set_option(&mut self, name: &str, value: &str) -> Result<bool> {
        let among = |words: &[&'static str]| words.iter().copied().find(|word| *word == name);
        match name {
            "superblock" => self.has_superblock = boolean(value)?,
            "format" => self.tree.hash_type = number(value)?,
            "hash" => self.tree.algorithm = value.to_ascii_lowercase(),
            "data_block_size" => self.tree.data_block_size = number(value)?,
            "hash_block_size" => self.tree.hash_block_size = number(value)?,
            "data_blocks" => self.tree.data_blocks = number(value)?,
            "salt" if value == "-" => self.tree.salt.clear(),
            "salt" => self.tree.salt = bytes(value)?,
            "hash_offset" => self.hash_offset = Some(number(value)?),
            "fec_device" => self.fec_device = Some(Device::parse(value)?),
            "fec_offset" => self.fec_offset = number(value)?,
            "fec_roots" => self.fec_roots = number(value)?,
            "root_hash_signature" => {
                return Err(error!(Unsupported, "signatures for the kernel's keyring are not supported")
                    .advice("sign the image with slotctl seal, and set verity_key"));
            }
            _ => match (among(&CORRUPTION_MODES), among(&KERNEL_FLAGS)) {
                (Some(mode), _) => self.on_corruption = mode,
                (_, Some(flag)) => self.flags.push(flag),
                _ => return Ok(WITHOUT_EFFECT.contains(&name)),
            },
        }
        Ok(true)
    }
}

fn bytes(text: &str) -> Result<Vec<u8>> {
    hex::decode(text).ok_or_else(|| {
        error!(Invalid, "`{text}` is not whole bytes in hex")
            .advice("copy it again from veritysetup's output")
    })
}

/// No hash that the kernel has is shorter than 16 bytes.
pub fn root_hash(text: &str) -> Result<Vec<u8>> {
    Some(bytes(text)?).filter(|hash| hash.len() >= 16).ok_or_else(|| {
        error!(Invalid, "`{text}` is too short for a root hash")
            .advice("give all that veritysetup format printed")
    })
}

impl Settings {
    pub fn asks_for_verity(&self) -> bool {
        self.verity.has_keys() || self.systemd_word("roothash").is_some()
    }

    /// The root's or /usr's, by its own words. Both are held to the same keys.
    pub(super) fn verity_of(&mut self, purpose: Purpose) -> Result<Verity> {
        let name = purpose.name();
        let [hash_word, data_word, tree_word, options_word] = [
            format!("{name}hash"),
            format!("systemd.verity_{name}_data"),
            format!("systemd.verity_{name}_hash"),
            format!("systemd.verity_{name}_options"),
        ];
        let device = |word: &str| {
            self.systemd_word(word)
                .map(Device::parse)
                .transpose()
                .map_err(|error| error.about(format_args!("{word}=")))
        };
        let hash = self.systemd_word(&hash_word).map(root_hash).transpose();
        let mut verity = Verity {
            data_device: device(&data_word)?,
            hash_device: device(&tree_word)?,
            root_hash: hash.map_err(|error| error.about(format_args!("{hash_word}=")))?,
            ..self.verity.keys_alone()
        };

        let options = self.systemd_word(&options_word).unwrap_or_default().to_owned();
        for (option, value) in value::options(&options) {
            let known = verity.set_option(&option.replace('-', "_"), value);
            if !known.map_err(|error| error.about(format_args!("{options_word}={option}")))? {
                self.warnings.push(format!("ignored the unknown verity option {option}"));
            }
        }

        if !self.is_enabled("systemd.verity")? && verity.is_wanted() {
            self.warnings.push(format!("systemd.verity=no: the {name} is NOT verified"));
            let data_device = verity
                .data_device
                .take()
                .or(verity.implied_data_device().filter(|_| purpose == Purpose::Usr));
            verity = Verity { data_device, ..Verity::default() };
        } else if verity.hash_device.is_some() && !verity.is_wanted() {
            return Err(error!(Invalid, "{tree_word}= names the tree's device, but there is no root hash")
                .advice(format!("add {hash_word}=")));
        }
        Ok(verity)
    }
}
