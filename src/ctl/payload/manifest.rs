//! Ghaf's update manifest, version 0.

use std::fs::File;
use std::path::{Component, Path, PathBuf};

use serde_json::Value;

use super::version::{self, Version};
use crate::ctl::read::input;
use crate::error::{Context, Result};
use crate::format::hex;

pub struct Manifest {
    /// As Nix names it: `x86_64-linux`.
    pub system: Option<String>,
    pub version: String,
    pub root_hash: Vec<u8>,
    pub root: Artifact,
    pub verity: Artifact,
    pub kernel: Artifact,
    /// All of it, with the fields that we do not know.
    pub json: Value,
    pub has_byte_order_mark: bool,
}

pub struct Artifact {
    pub path: PathBuf,
    /// Of the file as shipped.
    pub sha256: Vec<u8>,
    pub packed_size: Option<u64>,
    pub unpacked_size: Option<u64>,
}

impl Manifest {
    pub fn read(path: &Path) -> Result<Self> {
        input::parse(path, |bytes| Self::parse(bytes, path.parent().unwrap_or(Path::new(""))))
    }

    pub fn parse(bytes: &[u8], directory: &Path) -> Result<Self> {
        let json = input::json_object(bytes)?;
        if let Some(version @ 1..) = number(&json, "manifest_version")? {
            return Err(error!(Unsupported, "manifest_version is {version}, and this slotctl knows only 0")
                .advice("check it with a tool that knows that version"));
        }
        // Ghaf's updater needs it, and names volumes by the hash as it is written.
        let is_texts = |meta: &Value| meta.as_object()?.values().all(Value::is_string).then_some(());
        field(&json, "meta", "an object of texts", is_texts)
            .map_err(|error| error.advice("Ghaf's updater needs it: \"meta\": {} will do"))?;
        let root_hash = digest(&json, "root_verity_hash")?;
        if field(&json, "root_verity_hash", "text", Value::as_str)? != hex::encode(&root_hash) {
            return Err(error!(
                Invalid,
                "`root_verity_hash` has upper-case digits, which would name other volumes"
            )
            .advice("write it in lower case"));
        }
        let version = field(&json, "version", "text", Value::as_str)?;
        version::check(version)?;
        let system = lookup(&json, "system").map(|_| field(&json, "system", "text", Value::as_str));
        Ok(Self {
            system: system.transpose()?.map(String::from),
            version: version.into(),
            root_hash,
            root: Artifact::parse(&json, "root", directory)?,
            verity: Artifact::parse(&json, "verity", directory)?,
            kernel: Artifact::parse(&json, "kernel", directory)?,
            has_byte_order_mark: bytes.starts_with("\u{feff}".as_bytes()),
            json,
        })
    }

    pub fn names(&self) -> Version {
        Version::new(&self.version, &hex::encode(&self.root_hash))
    }
}

impl Artifact {
    fn parse(json: &Value, name: &str, directory: &Path) -> Result<Self> {
        let stays_inside = |path: &&Path| {
            path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        };
        let file = field(json, &format!("{name}.file"), "a path below the manifest's directory", |value| {
            value.as_str().map(Path::new).filter(stays_inside)
        })?;
        Ok(Self {
            path: directory.join(file),
            sha256: digest(json, &format!("{name}.sha256"))?,
            packed_size: number(json, &format!("{name}.packed_size"))?,
            unpacked_size: number(json, &format!("{name}.unpacked_size"))?,
        })
    }

    pub fn open(&self) -> Result<File> {
        File::open(&self.path).context(format_args!("cannot open {}", self.path.display()))
    }

    pub fn check_digest(&self, found: &[u8]) -> Result<()> {
        if found == self.sha256 {
            return Ok(());
        }
        Err(error!(Invalid, "{} does not have the manifest's sha256", self.path.display())
            .seen(format!("manifest: {}", hex::encode(&self.sha256)))
            .seen(format!("file:     {}", hex::encode(found))))
    }

    pub fn check_size(&self, field: &str, stated: Option<u64>, found: u64) -> Result<()> {
        match stated.filter(|&stated| stated != found) {
            Some(stated) => Err(error!(Invalid, "{field} is {stated} in the manifest, but really {found}")
                .about(self.path.display())),
            None => Ok(()),
        }
    }
}

/// The value at a dotted `name`. A null counts as absent.
fn lookup<'a>(json: &'a Value, name: &str) -> Option<&'a Value> {
    name.split('.').try_fold(json, Value::get).filter(|value| !value.is_null())
}

fn field<'a, T>(
    json: &'a Value,
    name: &str,
    wanted: &str,
    read: impl Fn(&'a Value) -> Option<T>,
) -> Result<T> {
    let error = match lookup(json, name).map(|value| read(value).ok_or(value)) {
        Some(Ok(value)) => return Ok(value),
        Some(Err(value)) => error!(Invalid, "`{name}` is {value}, not {wanted}"),
        None => error!(Invalid, "`{name}` is missing"),
    };
    Err(error.advice("give the manifest that the update's build wrote"))
}

fn digest(json: &Value, name: &str) -> Result<Vec<u8>> {
    field(json, name, "64 hex digits", |value| hex::decode(value.as_str()?).filter(|bytes| bytes.len() == 32))
}

fn number(json: &Value, name: &str) -> Result<Option<u64>> {
    lookup(json, name).map(|_| field(json, name, "a whole number", Value::as_u64)).transpose()
}
