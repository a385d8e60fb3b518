//! The initramfs of the boot: the user's own, or one that holds no more than a config.

use super::Options;
use crate::ctl::archive::{Archive, Entry, Unpacked};
use crate::ctl::read::elf::{Architecture, InitBuild};
use crate::ctl::read::{boots, input};
use crate::error::{Error, Result};
use crate::files::{Files, Node};
use crate::format::text;
use crate::settings::{CONFIG, Luks, Settings};
use crate::volume::luks_volumes::{ATTACHER, LuksVolumes};

/// Those without which an init boots less.
const FEATURES: [&str; 7] = ["luks", "lvm", "ostree", "ghaf", "seal", "ubi", "udev-names"];

pub struct Initramfs {
    /// `None` without `--initramfs`.
    pub packed: Option<Archive>,
    /// Lies over what is packed.
    added: Archive,
    lacking_features: Vec<&'static str>,
    pub unchecked: Option<String>,
}

impl Initramfs {
    pub fn load(options: &Options, entry: &boots::Entry) -> Result<Self> {
        let name = entry.initramfs.first().map(ToString::to_string).unwrap_or_default();
        let parse = |bytes: Vec<u8>| Unpacked::parse(&bytes).map_err(|error| error.about(&name));
        let packed = entry.initramfs_bytes()?.map(parse).transpose()?.map(|it| it.archive);
        let mut added = Archive::default();
        if let Some(config) = &options.config {
            added.add(CONFIG, Entry::file(0o644, input::parse(config, |bytes| Ok(bytes.to_vec()))?))?;
        }

        let build = packed.as_ref().and_then(|archive| InitBuild::of(archive.data("/init")?));
        let lacks = |feature: &&str| build.as_ref().is_some_and(|build| !build.features.contains(feature));
        let lacking_features = FEATURES.into_iter().filter(lacks).collect();
        let unchecked = match (&packed, &build) {
            (None, _) => Some("the initramfs's settings, keys and programs: pass --initramfs".into()),
            (_, None) => Some("the initramfs's /init, which is not slotinit".into()),
            (_, Some(InitBuild { version, .. })) => (*version != env!("CARGO_PKG_VERSION")).then(|| {
                format!("how slotinit {version} differs from this slotctl: use the slotctl built with it")
            }),
        };
        Ok(Self { packed, added, lacking_features, unchecked })
    }

    /// Without `--initramfs`, takes it to have what `slotctl build` would pack for the volumes.
    pub fn assume_keys(&mut self, settings: &Settings) {
        let is_packed =
            |luks: &&Luks| self.packed.is_none() && !LuksVolumes::new(settings).holds_only_data(luks);
        for luks in Vec::from_iter(settings.luks.iter().filter(is_packed)) {
            let attacher = luks.has_token().then(|| format!("/sbin/{ATTACHER}"));
            for path in luks.keyscript.iter().chain(&luks.key_file).chain(&attacher) {
                let _ = self.added.add(path, Entry::file(0o755, Vec::new()));
            }
        }
    }

    /// The init's, as Rust names it.
    pub fn architecture(&self) -> Option<String> {
        Some(Architecture::of(self.packed.as_ref()?.data("/init")?)?.to_string().replace("i386", "x86"))
    }

    pub fn is_ours(&self) -> bool {
        self.packed.as_ref().and_then(|archive| InitBuild::of(archive.data("/init")?)).is_some()
    }

    pub fn require(&self, feature: &str) -> Result<()> {
        if self.lacking_features.contains(&feature) { Err(Error::without_feature(feature)) } else { Ok(()) }
    }

    /// As the packed init would read them.
    pub fn settings(&self, cmdline: &[u8]) -> (Settings, Result<()>) {
        let (settings, outcome) = Settings::read(cmdline, self);
        let sealing =
            self.key_line().map_or(Ok(()), |line| self.require("seal").map_err(|it| it.about(&line)));
        (settings, sealing.and(outcome))
    }

    /// Where the config first lists a key for seals: `/etc/slotinit.conf:3: verity_key`.
    pub fn key_line(&self) -> Option<String> {
        let config = (self as &dyn Files).read(CONFIG).ok()??;
        let lines = text::lines(CONFIG, &config).ok()?;
        let line = lines.iter().find(|line| matches!(line.assignment(), Ok(("verity_key", _))))?;
        Some(format!("{line}: verity_key"))
    }

    fn holder(&self, path: &str) -> &Archive {
        match (&self.packed, self.added.node(path)) {
            (_, Ok(Some(Node::File { .. }))) | (None, _) => &self.added,
            (Some(packed), _) => packed,
        }
    }
}

impl Files for Initramfs {
    fn node(&self, path: &str) -> Result<Option<Node>> {
        self.holder(path).node(path)
    }

    fn contents(&self, path: &str) -> Result<Vec<u8>> {
        self.holder(path).contents(path)
    }

    fn names(&self, path: &str) -> Result<Vec<String>> {
        self.holder(path).names(path)
    }
}
