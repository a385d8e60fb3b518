//! Which LUKS volumes there are and where their keys come from: the options of crypttab, and `rd.luks.*`.

use super::value::{self, number, seconds};
use super::{Device, Settings};
use crate::error::{Error, Result};

/// Where Debian looks for a `keyscript=` that is not a path.
const KEYSCRIPTS: &str = "/lib/cryptsetup/scripts";
/// Leaves room for a partition number within the device mapper's limits.
const MAX_NAME: usize = 64;
const DM_FLAGS: [&str; 4] =
    ["same_cpu_crypt", "submit_from_crypt_cpus", "no_read_workqueue", "no_write_workqueue"];
/// The header outranks these, or they are for other programs.
#[rustfmt::skip]
const WITHOUT_EFFECT: [&str; 22] = [
    "luks", "none", "auto", "fail", "_netdev", "cipher", "hash", "size", "sector_size", "loud", "quiet", "noearly",
    "check", "checkargs", "precheck", "verify", "password_echo", "password_cache", "keyfile_erase",
    "keyfile_timeout", "pkcs11_uri", "high_priority",
];
/// The start of systemd's own options, and of those that only tune a kind of volume or key.
const PREFIXES_WITHOUT_EFFECT: [&str; 5] = ["x_", "tpm2_", "fido2_", "tcrypt", "veracrypt_"];
#[rustfmt::skip]
const UNSUPPORTED: [&str; 12] = [
    "plain", "swap", "tmp", "tcrypt", "veracrypt", "bitlk", "fvault2", "header", "offset", "skip",
    "link_volume_key", "fixate_volume_key",
];

/// Hardware that holds a key, in the order in which systemd tries it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    Tpm2,
    Fido2,
    Pkcs11,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Luks {
    pub name: String,
    pub device: Device,
    /// The device and the options as they are written, for a keyscript.
    source: String,
    options: Vec<String>,
    /// A file, or with `keyscript` that program's argument.
    pub key_file: Option<String>,
    pub key_offset: usize,
    pub key_size: Option<usize>,
    pub key_slot: Option<u32>,
    pub keyscript: Option<String>,
    pub try_empty: bool,
    /// Nobody is to be asked.
    pub headless: bool,
    /// 0 for no limit, as is `timeout`.
    pub tries: u32,
    pub timeout: Option<u32>,
    pub token_timeout: Option<u32>,
    /// In dm-crypt's words.
    pub dm_flags: Vec<&'static str>,
    pub read_only: bool,
    /// Marked for the initramfs, so it is opened whether or not we know what it holds.
    pub always: bool,
    /// `noauto`: opened only where a setting names its mapping.
    pub only_by_name: bool,
    /// `nofail`: that it stays shut says nothing about the data.
    pub optional: bool,
    /// Raised only if the boot needs this volume.
    pub unsupported: Option<Error>,
    /// Likewise, as warnings.
    pub unknown_options: Vec<String>,
}

impl Luks {
    pub(super) fn new(name: &str, source: &str) -> Result<Self> {
        let mut luks = Self {
            name: String::new(),
            device: Device::parse(source)?,
            source: source.into(),
            options: Vec::new(),
            key_file: None,
            key_offset: 0,
            key_size: None,
            key_slot: None,
            keyscript: None,
            try_empty: false,
            headless: false,
            tries: 3,
            timeout: None,
            token_timeout: None,
            dm_flags: Vec::new(),
            read_only: false,
            always: false,
            only_by_name: false,
            optional: false,
            unsupported: None,
            unknown_options: Vec::new(),
        };
        luks.set_name(name).map(|()| luks)
    }

    /// A name goes into paths, dm tables, unit names and udev rules as it is.
    fn set_name(&mut self, name: &str) -> Result<()> {
        let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.'));
        if !is_plain || !(1..=MAX_NAME).contains(&name.len()) || name.starts_with('.') || name == "control" {
            return Err(error!(Invalid, "`{name}` cannot name a mapping")
                .advice(format!("use up to {MAX_NAME} letters, digits, `-`, `_` and `.`")));
        }
        self.name = name.into();
        Ok(())
    }

    pub(super) fn set_key(&mut self, field: &str) {
        self.key_file = (!matches!(field, "" | "none" | "-")).then(|| field.into());
    }

    /// Returns the options that we do not know.
    pub(super) fn set_options<'a>(&mut self, list: &'a str) -> Result<Vec<&'a str>> {
        let mut unknown = Vec::new();
        self.options.extend(list.split(',').filter(|option| !matches!(*option, "" | "-")).map(String::from));
        for (name, value) in value::options(list).filter(|&(name, _)| name != "-") {
            if !self.set_option(&name.replace('-', "_"), value).map_err(|error| error.about(name))? {
                unknown.push(name);
            }
        }
        Ok(unknown)
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<bool> {
        match name {
            "keyscript" if value.starts_with('/') => self.keyscript = Some(value.into()),
            "keyscript" => self.keyscript = Some(format!("{KEYSCRIPTS}/{value}")),
            "keyfile_offset" => self.key_offset = number(value)?,
            "keyfile_size" => self.key_size = Some(number(value)?),
            "key_slot" | "keyslot" => self.key_slot = Some(number(value)?),
            "try_empty_password" => self.try_empty = value.is_empty() || value::boolean(value)?,
            "headless" => self.headless = value.is_empty() || value::boolean(value)?,
            "tries" => self.tries = number(value)?,
            "timeout" => self.timeout = Some(seconds(value)?),
            "token_timeout" => self.token_timeout = seconds(value).ok(),
            "discard" | "allow_discards" => self.dm_flags.push("allow_discards"),
            "readonly" | "read_only" => self.read_only = true,
            "initramfs" | "x_initrd.attach" => self.always = true,
            "noauto" => self.only_by_name = true,
            "nofail" => self.optional = true,
            _ if UNSUPPORTED.contains(&name) => {
                let error = error!(Unsupported, "the option {} is not supported", name.replace('_', "-"));
                self.unsupported = Some(error.advice("use LUKS, with its header in place"));
            }
            _ => match DM_FLAGS.iter().find(|flag| **flag == name) {
                Some(flag) => self.dm_flags.push(flag),
                None => {
                    return Ok(PREFIXES_WITHOUT_EFFECT.iter().any(|start| name.starts_with(start))
                        || WITHOUT_EFFECT.contains(&name));
                }
            },
        }
        Ok(true)
    }

    /// The last value of an option, as it is written.
    pub fn option(&self, name: &str) -> Option<&str> {
        let mut options = self.options.iter().filter_map(|option| option.split_once('='));
        options.rfind(|(written, _)| written.replace('_', "-") == name).map(|(_, value)| value)
    }

    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        let has = |name| self.option(name).is_some();
        [
            has("tpm2-device").then_some(Token::Tpm2),
            (has("fido2-device") || has("fido2-cid")).then_some(Token::Fido2),
            has("pkcs11-uri").then_some(Token::Pkcs11),
        ]
        .into_iter()
        .flatten()
    }

    pub fn has_token(&self) -> bool {
        self.tokens().next().is_some()
    }
}

#[cfg(feature = "luks")]
impl Token {
    /// Its type in a LUKS2 header.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tpm2 => "systemd-tpm2",
            Self::Fido2 => "systemd-fido2",
            Self::Pkcs11 => "systemd-pkcs11",
        }
    }
}

impl std::fmt::Display for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(match self {
            Self::Tpm2 => "TPM",
            Self::Fido2 => "FIDO2 key",
            Self::Pkcs11 => "PKCS#11 token",
        })
    }
}

#[cfg(feature = "luks")]
impl Luks {
    /// Where the device is written as a path.
    pub fn source_path(&self) -> Option<&str> {
        self.source.starts_with("/dev/").then_some(&self.source)
    }

    pub fn has_tpm(&self) -> bool {
        self.tokens().next() == Some(Token::Tpm2)
    }

    /// Whether it names a source that needs nobody, and that has a key before any is enrolled.
    pub fn can_give_new_key(&self) -> bool {
        self.has_tpm() || self.keyscript.is_some() || (self.key_file.is_some() && !self.has_token())
    }

    /// Without Debian's own, and each with a comma after it.
    pub fn options_for_systemd(&self) -> String {
        let is_known = |option: &&String| *option != "initramfs" && !option.starts_with("keyscript=");
        self.options.iter().filter(is_known).flat_map(|option| [option, ","]).collect()
    }

    /// What Debian puts in a keyscript's environment, for the volume on `device`.
    pub fn keyscript_variables(&self, device: &str, tried: u32) -> Vec<String> {
        let (key, options) = (self.key_file.as_deref().unwrap_or("none"), self.options.join(","));
        let mut variables = vec![format!("CRYPTTAB_TRIED={tried}")];
        for (column, value, written) in [
            ("NAME", self.name.as_str(), self.name.as_str()),
            ("SOURCE", self.source_path().unwrap_or(device), &self.source),
            ("KEY", key, key),
            ("OPTIONS", &options, &options),
        ] {
            variables.push(format!("CRYPTTAB_{column}={value}"));
            variables.push(format!("_CRYPTTAB_{column}={}", written.replace(' ', "\\040")));
        }
        for option in &self.options {
            let (name, value) = match option.split_once('=').unwrap_or((option, "yes")) {
                ("keyscript", _) => ("keyscript", self.keyscript.as_deref().unwrap_or_default()),
                ("read-only", value) => ("readonly", value),
                ("key-slot", value) => ("keyslot", value),
                other => other,
            };
            let start = format!("CRYPTTAB_OPTION_{}=", name.replace(['-', '.'], "_"));
            variables.retain(|earlier| !earlier.starts_with(&start));
            variables.push(start + value);
        }
        variables
    }
}

impl Settings {
    pub(super) fn settle_luks(&mut self) -> Result<()> {
        let enabled = self.is_enabled("luks")?;
        if !enabled || !self.is_enabled("luks.crypttab")? {
            self.luks.clear();
            self.unread_luks.clear();
        }
        if !enabled {
            return Ok(());
        }
        // Key by key, so that the order of the words does not matter.
        let words = self.words.clone();
        for key in ["uuid", "name", "key", "options", "data"] {
            let is_key =
                |name: &str| name.strip_prefix("rd.").unwrap_or(name).strip_prefix("luks.") == Some(key);
            for word in words.iter().filter(|word| is_key(&word.name)) {
                let applied = self.set_luks_word(key, word.value.as_deref().unwrap_or_default());
                applied.map_err(|error| error.about(format_args!("{}=", word.name)))?;
            }
        }
        Ok(())
    }

    /// `UUID=VALUE` for one volume. A key or options without a UUID are for all of them.
    fn set_luks_word(&mut self, key: &str, text: &str) -> Result<()> {
        let (uuid, value) = text.split_once('=').unwrap_or((text, ""));
        let uuid = uuid.strip_prefix("luks-").unwrap_or(uuid).to_ascii_lowercase();
        let is_uuid = uuid.len() == 36 && uuid.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        let device = Device::Uuid(uuid.clone());
        if !matches!(key, "key" | "options") {
            if !is_uuid {
                return Err(
                    error!(Invalid, "`{uuid}` is not a UUID").advice("give what cryptsetup luksUUID prints")
                );
            }
            if !self.luks.iter().any(|luks| luks.device == device) {
                self.luks.push(Luks::new(&format!("luks-{uuid}"), &format!("UUID={uuid}"))?);
            }
        }

        let value = if is_uuid { value } else { text };
        let mut unknown = Vec::new();
        for luks in self.luks.iter_mut().filter(|luks| !is_uuid || luks.device == device) {
            luks.always |= is_uuid;
            match key {
                "name" => luks.set_name(value)?,
                "key" if is_uuid || luks.key_file.is_none() => luks.set_key(value),
                "options" => unknown = luks.set_options(value)?,
                "data" => (luks.device, luks.source) = (Device::parse(value)?, value.into()),
                _ => {}
            }
        }
        self.warnings
            .extend(unknown.iter().map(|option| format!("ignored the unknown LUKS option {option}")));
        Ok(())
    }
}
