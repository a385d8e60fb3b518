//! Ghaf's update manifest, version 0. Fields that say nothing about the files are not read.

use std::path::{Component, Path, PathBuf};

use serde_json::Value;

use crate::ctl::read::input;
use crate::error::Result;
use crate::format::hex;

pub struct Manifest {
    pub version: String,
    pub root_hash: Vec<u8>,
    pub root: Artifact,
    pub verity: Artifact,
    pub kernel: Artifact,
}

pub struct Artifact {
    pub path: PathBuf,
    /// Of the file as shipped.
    pub sha256: Vec<u8>,
    pub packed_size: Option<u64>,
    pub unpacked_size: Option<u64>,
}

impl Manifest {
    pub fn parse(bytes: &[u8], directory: &Path) -> Result<Self> {
        let json = input::json_object(bytes)?;
        if let Some(version @ 1..) = number(&json, "manifest_version")? {
            return Err(error!(Unsupported, "manifest_version is {version}, and this slotctl knows only 0")
                .advice("check it with a tool that knows that version"));
        }
        Ok(Self {
            version: field(&json, "version", "text", Value::as_str)?.into(),
            root_hash: digest(&json, "root_verity_hash")?,
            root: Artifact::parse(&json, "root", directory)?,
            verity: Artifact::parse(&json, "verity", directory)?,
            kernel: Artifact::parse(&json, "kernel", directory)?,
        })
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

    pub fn check_size(&self, field: &str, stated: Option<u64>, found: u64) -> Result<()> {
        match stated.filter(|&stated| stated != found) {
            Some(stated) => Err(error!(Invalid, "{field} is {stated} in the manifest, but really {found}")
                .about(&self.path.display())),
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
