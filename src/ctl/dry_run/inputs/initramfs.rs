//! The initramfs of the boot: the user's own, or one that holds no more than a config.

use super::Options;
use super::kernel::BootKernel;
use crate::ctl::archive::kernel_decoders::{Part, options_for};
use crate::ctl::archive::{Archive, Entry, Unpacked};
use crate::ctl::loaders::{self, Blob};
use crate::ctl::read::elf::{Architecture, InitBuild};
use crate::ctl::read::input;
use crate::error::{Error, Kind, Result};
use crate::files::{Files, Node};
use crate::format::bytes::Fields;
use crate::format::modules::MODULES;
use crate::format::text;
use crate::settings::{CONFIG, Luks, Settings};
use crate::volume::luks_volumes::{ATTACHER, LuksVolumes};

/// Those without which an init boots less.
const FEATURES: [&str; 8] = ["luks", "lvm", "ostree", "ghaf", "seal", "ubi", "udev-names", "prefetch"];

#[derive(Default)]
pub struct Initramfs {
    /// `None` without `--initramfs`.
    pub packed: Option<Archive>,
    /// Lies over what is packed.
    added: Archive,
    lacking_features: Vec<&'static str>,
    /// The options that the kernel needs to unpack it, as far as it got.
    pub decoders: Vec<String>,
    /// What has ended the unpacking early.
    pub fault: Option<Error>,
    /// Paths that the kernel drops, because no earlier entry makes their directory.
    pub dropped: Vec<String>,
}

impl Initramfs {
    pub fn load(options: &Options, entry: &loaders::Entry, kernel: &BootKernel) -> Result<Self> {
        let mut initramfs = Self::default();
        if let Some((bytes, first)) = entry.initramfs_bytes()?.zip(entry.initramfs.first()) {
            initramfs.unpack(&bytes, first, kernel)?;
        }
        if let Some(config) = &options.config {
            let contents = input::parse(config, |bytes| Ok(bytes.to_vec()))?;
            initramfs.added.add(CONFIG, Entry::file(0o644, contents))?;
        }
        if let Some(InitBuild { features, .. }) = initramfs.build() {
            initramfs.lacking_features = FEATURES.into_iter().filter(|it| !features.contains(it)).collect();
        }
        Ok(initramfs)
    }

    /// As this kernel would. The error is for a file of the user's that is no initramfs at all.
    fn unpack(&mut self, bytes: &[u8], name: &Blob, kernel: &BootKernel) -> Result<()> {
        let mut is_refused = false;
        let mut admit = |part: Part| {
            for option in options_for(part)? {
                if kernel.option(&option) == Some("n") {
                    return Err(error!(Missing, "the kernel cannot unpack it without CONFIG_{option}")
                        .advice("enable that, or choose another --compress"));
                }
                self.decoders.push(option);
            }
            Ok(())
        };
        let mut admit = |part: Part| admit(part).inspect_err(|_| is_refused = true);
        let (unpacked, outcome) = Unpacked::up_to_a_fault(without_bootconfig(bytes), &mut admit);
        self.fault = outcome.err().map(|error| error.about(name));
        let is_no_initramfs =
            matches!(name, Blob::Host(_)) && unpacked.compressions.is_empty() && !is_refused;
        (self.packed, self.dropped) = (Some(unpacked.archive), unpacked.dropped);
        self.fault
            .clone()
            .filter(|fault| is_no_initramfs && fault.kind() != Kind::Unsupported)
            .map_or(Ok(()), Err)
    }

    /// `None` unless its /init is slotinit. Each call searches that file.
    pub fn build(&self) -> Option<InitBuild<'_>> {
        InitBuild::of(self.packed.as_ref()?.data("/init")?)
    }

    /// Those that it has a directory of modules for.
    pub fn releases(&self) -> Vec<String> {
        (self as &dyn Files).list(MODULES).unwrap_or_default()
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

/// The kernel takes a boot configuration off the end: its text, its size, a checksum and this word.
fn without_bootconfig(bytes: &[u8]) -> &[u8] {
    let archive = || {
        let (rest, numbers) = bytes.strip_suffix(b"#BOOTCONFIG\n")?.split_last_chunk::<8>()?;
        rest.get(..rest.len().checked_sub(numbers.le32(0) as usize)?)
    };
    archive().unwrap_or(bytes)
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
