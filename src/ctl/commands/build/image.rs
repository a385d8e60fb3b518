//! The archive while it is being filled, and where each of its files came from.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use goblin::elf::header::{ET_DYN, ET_EXEC};

use crate::ctl::archive::{Archive, Entry, MAX_SIZE, read_bounded, too_large};
use crate::ctl::read::elf::{self, Architecture};
use crate::error::{Context, Result};
use crate::plan::{api_mount_over, api_mount_points};
use crate::settings::DEFAULTS;

pub struct Image {
    pub archive: Archive,
    /// The init's, which everything else must share.
    pub architecture: Architecture,
    /// Packed files that other users of this machine must not read.
    pub secrets: BTreeSet<String>,
    /// Lines of a config, from the root and the board.
    pub defaults: String,
    /// The file of this machine behind each packed one.
    sources: BTreeMap<String, PathBuf>,
    size: usize,
}

impl Image {
    /// The least that boots.
    pub fn new(init: &Path) -> Result<Self> {
        let binary = read_bounded(init)?;
        let Some(architecture) = Architecture::of(&binary) else {
            return Err(error!(Invalid, "the init {} is not an ELF program", init.display())
                .advice("pass --init the slotinit binary that was built for the target"));
        };
        let mut archive = Archive::default();
        for directory in api_mount_points() {
            archive.add(directory, Entry::directory())?;
        }
        archive.add("/dev/console", Entry::console())?;
        let mut image = Self {
            archive,
            architecture,
            secrets: [].into(),
            defaults: String::new(),
            sources: [].into(),
            size: 0,
        };
        image.check_program(init, &binary)?;
        image.add_file(init, "/init", 0o755, binary)?;
        Ok(image)
    }

    pub fn add_defaults(&mut self) -> Result<()> {
        if !self.defaults.is_empty() && !self.has(DEFAULTS) {
            self.archive.add(DEFAULTS, Entry::file(0o644, self.defaults.clone().into()))?;
        }
        Ok(())
    }

    pub fn source_of(&self, path: &str) -> Option<&Path> {
        self.sources.get(&self.archive.files().canonical(path).ok()?).map(PathBuf::as_path)
    }

    pub fn has(&self, path: &str) -> bool {
        matches!(self.archive.files().follow(path), Ok(Some(_)))
    }

    /// Packs `contents`, which came from `source`, and returns their canonical path.
    pub fn add_file(
        &mut self,
        source: &Path,
        path: &str,
        permissions: u32,
        contents: Vec<u8>,
    ) -> Result<String> {
        self.size += if self.has(path) { 0 } else { contents.len() };
        if self.size > MAX_SIZE {
            return Err(too_large().about(format_args!("the image with {}", source.display())));
        }
        let path = self.archive.add(path, Entry::file(permissions, contents)).map_err(|error| {
            let both = self.source_of(path).into_iter().chain([source]);
            both.fold(error, |error, source| error.seen(format!("from {}", source.display())))
        })?;
        if let Some(hider) = api_mount_over(&path) {
            return Err(error!(Invalid, "{path} would be hidden when the init mounts {hider}")
                .advice("pack it elsewhere, such as in /etc"));
        }
        self.sources.entry(path.clone()).or_insert_with(|| source.into());
        Ok(path)
    }

    pub fn copy(&mut self, source: &Path, path: &str, permissions: u32) -> Result<String> {
        self.add_file(source, path, permissions, read_bounded(source)?)
    }

    /// Packs a file with its own permissions, and notes it if it looks like a secret.
    pub fn copy_as_it_is(&mut self, source: &Path, path: &str) -> Result<()> {
        let metadata = fs::metadata(source).context(format_args!("cannot read {}", source.display()))?;
        if !metadata.is_file() {
            return Err(error!(Invalid, "{} is not a file, a directory or a symlink", source.display())
                .advice("leave it out: the init mounts a devtmpfs for device nodes"));
        }
        let permissions = metadata.permissions().mode() & 0o777;
        let path = self.copy(source, path, permissions)?;
        let text = self.archive.data(&path).and_then(|data| str::from_utf8(data).ok());
        let is_private_key = text.is_some_and(|text| text.contains("PRIVATE KEY-----"));
        if permissions & 0o004 == 0 || path.ends_with(".key") || is_private_key {
            self.secrets.insert(path);
        }
        Ok(())
    }

    /// Packs a file, or a directory and all in it. As for `cp`, a file goes into a `path` that ends in `/`.
    pub fn add_tree(&mut self, source: &Path, path: &str) -> Result<()> {
        if !source.is_dir() {
            let name = source.file_name().filter(|_| path.ends_with('/')).unwrap_or_default();
            return self.copy_as_it_is(source, &format!("{path}{}", utf8(name, source)?));
        }
        self.archive.add(path, Entry::directory())?;
        let listing =
            fs::read_dir(source).and_then(|entries| entries.map(|it| Ok(it?.file_name())).collect());
        let names: BTreeSet<_> = listing.context(format_args!("cannot list {}", source.display()))?;
        for name in names {
            let source = source.join(&name);
            let path = format!("{path}/{}", utf8(&name, &source)?);
            match fs::read_link(&source) {
                Ok(target) => drop(self.archive.add(&path, Entry::link(utf8(target.as_os_str(), &source)?))?),
                Err(_) => self.add_tree(&source, &path)?,
            }
        }
        Ok(())
    }

    /// Makes `path` lead to `target`, unless it does already.
    pub fn link(&mut self, path: &str, target: &str) -> Result<()> {
        let files = self.archive.files();
        if files.canonical(path)? != files.canonical(target)? {
            self.archive.add(path, Entry::link(target))?;
        }
        Ok(())
    }

    /// Refuses what the target's kernel could not run.
    pub fn check_program(&self, source: &Path, binary: &[u8]) -> Result<()> {
        let header = elf::parse(binary).map_err(|error| error.about(source.display()))?.header;
        if ![ET_EXEC, ET_DYN].contains(&header.e_type) {
            return Err(error!(Invalid, "{} is not a program", source.display())
                .advice("check that it is the right file"));
        }
        self.check_architecture(source, binary)
    }

    pub fn check_architecture(&self, source: &Path, binary: &[u8]) -> Result<()> {
        let Some(other) = Architecture::of(binary).filter(|found| *found != self.architecture) else {
            return Ok(());
        };
        let init = self.source_of("/init").unwrap_or(Path::new("/init")).display();
        Err(error!(Invalid, "{} is for {other}, but the init is for {}", source.display(), self.architecture)
            .seen(format!("the init is {init}"))
            .advice(format!("if the target is {other}, pass --init a slotinit built for it")))
    }
}

pub fn utf8<'a>(name: &'a OsStr, source: &Path) -> Result<&'a str> {
    name.to_str().ok_or_else(|| {
        error!(Invalid, "{} has a name that is not UTF-8", source.display()).advice("rename it")
    })
}
