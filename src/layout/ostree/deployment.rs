//! From the command line to a deployment's directory.

use crate::error::{Error, Result};
use crate::files::Files;
use crate::plan::{Base, Place};
use crate::settings::Settings;

/// The symlink in the physical root that the boot loader has chosen.
pub struct Link<'a> {
    pub path: &'a str,
    /// Where an Android boot loader has chosen it.
    pub slot: Option<&'static str>,
}

pub struct Deployment {
    pub top: Place,
    /// Its stateroot's.
    pub var: Place,
}

impl Deployment {
    /// Its directory is `COMMIT.SERIAL`.
    pub fn commit(&self) -> &str {
        self.top.path.rsplit('/').next().and_then(|name| name.split('.').next()).unwrap_or_default()
    }
}

impl<'a> Link<'a> {
    /// By libostree's rules, since the real system reads the same words: Android's outrank
    /// `ostree=`, and the first of a kind counts.
    pub fn of(settings: &'a Settings) -> Result<Self> {
        let is_android = settings.words.iter().any(|word| word.name.starts_with("androidboot."));
        let (path, slot) = match settings.values("androidboot.slot_suffix").next() {
            Some("_b") => (Some("/ostree/root.b"), Some("b")),
            _ if is_android => (Some("/ostree/root.a"), Some("a")),
            _ => (settings.values("ostree").next(), None),
        };
        let path = path.ok_or_else(|| {
            error!(Invalid, "nothing says which deployment to boot")
                .advice("pass ostree= as in the boot entry, or androidboot.slot_suffix=")
        })?;
        Ok(Self { path, slot })
    }

    pub fn follow(&self, sysroot: &dyn Files) -> Result<Deployment> {
        let advise = |error: Error| {
            let error = match self.slot {
                Some(_) => error.seen("androidboot.* on the command line outranks ostree="),
                None => error,
            };
            error.advice("boot another entry, and deploy this one again")
        };
        let path = sysroot.beneath(self.path).map_err(advise)?;
        let fault = match *path.split('/').collect::<Vec<_>>() {
            _ if !sysroot.is_directory(&path) => "does not exist",
            ["", "ostree", "deploy", stateroot, "deploy", _] => {
                let var = Base::Image.at(&format!("/ostree/deploy/{stateroot}/var"));
                return Ok(Deployment { top: Base::Image.at(&path), var });
            }
            _ => "is not a deployment",
        };
        Err(advise(match path == self.path {
            true => error!(Invalid, "{path} {fault}"),
            false => error!(Invalid, "{} leads to {path}, which {fault}", self.path),
        }))
    }
}
