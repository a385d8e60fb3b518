//! The boots that a disk offers its firmware or boot loader, each with its kernel, initramfs and command line.

mod extlinux;
mod raspberry_pi;
mod systemd_boot;

use std::ffi::OsString;
use std::path::PathBuf;
use std::rc::Rc;

use super::file_system::{FileSystem, LargeFiles};
use super::uki;
use crate::ctl::archive::{MAX_SIZE, read_bounded};
use crate::error::{Error, Result};
use crate::files::{Files, Node};
use crate::format::reader::Reader;
use crate::format::text;
use crate::volume::{Disk, Volume};

/// Each with the boot loader that runs it.
const SCRIPTS: [(&str, &str); 7] = [
    ("/boot.scr", "U-Boot"),
    ("/boot.scr.uimg", "U-Boot"),
    ("/uEnv.txt", "U-Boot"),
    ("/grub/grub.cfg", "GRUB"),
    ("/grub2/grub.cfg", "GRUB"),
    ("/EFI/BOOT/grub.cfg", "GRUB"),
    ("/EFI/debian/grub.cfg", "GRUB"),
];

#[derive(Clone, Default)]
pub struct Entry {
    /// The partition and the file that describe it.
    pub source: String,
    pub is_default: bool,
    pub cmdline: OsString,
    pub kernel: Option<Blob>,
    /// The kernel gets them joined.
    pub initramfs: Vec<Blob>,
    /// A device tree, then its overlays.
    pub trees: Vec<Blob>,
    /// What the Raspberry Pi's firmware would say.
    pub boot_partition: Option<u32>,
    /// What an EFI boot loader would.
    pub loader_partuuid: Option<String>,
}

/// A file that is read only when it is needed.
#[derive(Clone)]
pub enum Blob {
    Host(PathBuf),
    /// With the name of a section, for a UKI.
    Inside(Rc<Partition>, String, Option<&'static str>),
}

pub struct Partition {
    title: String,
    number: Option<u32>,
    uuid: Option<String>,
    files: FileSystem,
}

#[derive(Default)]
pub struct Boots {
    pub entries: Vec<Entry>,
    /// What makes a command line only as it runs.
    pub scripts: Vec<String>,
    /// The partitions that could not be searched, and why.
    pub unread: Vec<Error>,
}

pub fn find(disk: &Disk) -> Boots {
    let (mut boots, mut partitions) = (Boots::default(), Vec::new());
    let is_file_system = |volume: &&Rc<Volume>| matches!(volume.file_system(), Ok(Some(_)));
    for volume in disk.volumes.iter().filter(is_file_system) {
        match Partition::open(volume) {
            Ok(partition) => partitions.push(Rc::new(partition)),
            Err(error) => boots.unread.push(error),
        }
    }
    raspberry_pi::add(&partitions, &mut boots);
    for partition in &partitions {
        // On a root's file system, all of this is below /boot.
        for top in ["", "/boot"] {
            // Some /boot have a link of that name to themselves.
            if top.is_empty() || partition.files().canonical(top).is_ok_and(|real| real != "/") {
                systemd_boot::add(partition, top, &mut boots);
                extlinux::add(partition, top, &mut boots);
                let scripts = SCRIPTS.iter().filter(|(path, _)| partition.has(&format!("{top}{path}")));
                boots.scripts.extend(
                    scripts.map(|(path, loader)| format!("{loader}'s {}:{top}{path}", partition.title)),
                );
            }
        }
        boots.unread.extend(partition.files.fault().cloned());
    }
    boots
}

impl Boots {
    /// One whose command line has a boot loader's variables counts as a script.
    fn add(&mut self, entry: Entry) {
        match entry.cmdline.as_encoded_bytes().contains(&b'$') {
            true => self.scripts.push(format!("the variables in {}", entry.source)),
            false => self.entries.push(entry),
        }
    }
}

impl Partition {
    fn open(volume: &Volume) -> Result<Self> {
        let entry = volume.partition();
        let title = match entry {
            Some(entry) if entry.label.is_empty() => format!("partition {}", entry.number),
            Some(entry) => entry.label.clone(),
            None => "the image".into(),
        };
        let (number, uuid) = (entry.map(|entry| entry.number), entry.map(|entry| entry.uuid.clone()));
        Ok(Self { files: FileSystem::open(&title, &volume.reader)?, title, number, uuid })
    }

    fn files(&self) -> &dyn Files {
        &self.files
    }

    fn has(&self, path: &str) -> bool {
        matches!(self.files().follow(path), Ok(Some(Node::File { .. })))
    }

    /// Without comments. None where there is no such text.
    fn lines(&self, path: &str) -> Vec<String> {
        let bytes = self.files().read(path).ok().flatten().unwrap_or_default();
        text::lines(path, &bytes).unwrap_or_default().into_iter().map(|line| line.text).collect()
    }

    fn blob(self: &Rc<Self>, path: &str) -> Blob {
        Blob::Inside(self.clone(), format!("/{}", path.trim_start_matches('/')), None)
    }
}

/// The first word of a line in lower case, and the rest.
fn keyword(line: &str) -> (String, &str) {
    let (word, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    (word.to_ascii_lowercase(), rest.trim())
}

impl Blob {
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let (partition, path, section) = match self {
            Self::Host(path) => return read_bounded(path),
            Self::Inside(partition, path, section) => (partition, path, section),
        };
        if !partition.has(path) {
            return Err(partition.files.fault().cloned().unwrap_or_else(|| {
                error!(Missing, "the boot loader would not find {self}")
                    .advice("put it there, or correct the entry")
            }));
        }
        let whole = partition.files.start(&partition.files().canonical(path)?, MAX_SIZE as u64)?;
        let Some(section) = section else { return Ok(whole) };
        let first = uki::sections(&Reader::of_bytes(whole), section)?.into_iter().next();
        first.map_or(Ok(Vec::new()), |part| part.bytes(0, part.size() as usize))
    }

    /// Whether its partition has no file at all, as that of a slot which was never written.
    pub fn is_on_empty_partition(&self) -> bool {
        matches!(self, Self::Inside(partition, ..) if partition.files().list("/").is_ok_and(|names| names.is_empty()))
    }
}

impl std::fmt::Display for Blob {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Host(path) => path.display().fmt(f),
            Self::Inside(partition, path, None) => write!(f, "{}:{path}", partition.title),
            Self::Inside(partition, path, Some(section)) => {
                write!(f, "{section} of {}:{path}", partition.title)
            }
        }
    }
}

impl Entry {
    /// `None` where it has none.
    pub fn initramfs_bytes(&self) -> Result<Option<Vec<u8>>> {
        let mut joined = Vec::new();
        for part in &self.initramfs {
            joined.resize(joined.len().next_multiple_of(4), 0);
            joined.append(&mut part.bytes()?);
        }
        Ok((!self.initramfs.is_empty()).then_some(joined))
    }
}
