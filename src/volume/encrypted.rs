//! Opening a LUKS volume, or making one of a blank volume, and adding what is inside to its disk.

use std::rc::Rc;

use super::disk::Disks;
use super::luks_volumes::ATTACHER;
use super::stack::{Origin, Volume};
use crate::error::{Kind, Reason, Result};
use crate::format::luks::{checked_cipher, checked_hash};
use crate::format::reader::Reader;
use crate::format::superblock;
use crate::format::table::Table;
use crate::plan::{Action, Encrypt, KeySources, Step, StepKind, Tool, Tools, Unlock, mapper_path};
use crate::settings::Luks;

pub const CRYPTSETUP: &str = "cryptsetup";
pub const ENROLLER: &str = "systemd-cryptenroll";

pub fn unlocking(luks: &Luks, volume: &Volume, tools: &Tools) -> Result<Unlock> {
    Unlock::new(luks, &volume.path, &volume.reader, key_sources(luks, tools)?).map_err(|error| {
        match error.kind() {
            Kind::Invalid if volume.holds(superblock::Kind::Luks) => error.because(Reason::BadData),
            Kind::Invalid => error.because(Reason::NoFileSystem),
            _ => error,
        }
    })
}

pub fn encrypting(luks: &Luks, volume: &Volume, tools: &Tools) -> Result<Encrypt> {
    let sources = key_sources(luks, tools)?;
    if !luks.can_give_new_key() {
        return Err(error!(Invalid, "it is blank, and crypttab has no key to encrypt it with")
            .advice("give it tpm2-device=, keyscript= or a key file"));
    }
    check_options(luks)?;
    if volume.reader.size() < 2 * Encrypt::HEADER_SIZE {
        return Err(error!(Invalid, "it is too small to encrypt").advice("make it 8 MiB or more"));
    }
    // A volume that nothing can open would never be blank again.
    let enroller = luks.has_tpm().then(|| tools.need(&[ATTACHER]).and_then(|_| tools.need(&[ENROLLER])));
    Ok(Encrypt {
        luks: luks.clone(),
        device: volume.path.clone(),
        sector_size: luks.option("sector-size").and_then(|it| it.parse().ok()).unwrap_or(volume.sector_size),
        sources,
        cryptsetup: tools.need(&[CRYPTSETUP])?,
        enroller: enroller.transpose()?,
    })
}

/// Those options for a new volume that the desk can know to be of no use. The boot finds the rest.
pub fn check_options(luks: &Luks) -> Result<()> {
    if luks.read_only {
        return Err(error!(Invalid, "a new volume cannot be formatted under the option readonly")
            .advice("take it out of crypttab"));
    }
    let hash = luks.option("hash").map(checked_hash).transpose();
    hash.map_err(|error| error.advice("give crypttab hash=sha256 or hash=sha512"))?;
    let cipher = luks.option("cipher").map(checked_cipher).transpose();
    cipher.map(drop).map_err(|error| error.advice("give crypttab a cipher such as aes-xts-plain64"))
}

fn key_sources(luks: &Luks, tools: &Tools) -> Result<KeySources> {
    luks.unsupported.clone().map_or(Ok(()), Err)?;
    luks.unknown_options.iter().for_each(|warning| log::warn!("{warning}"));
    let locate =
        |path: &String| Tool { path: path.clone(), tree: tools.tree_of(path).map(|(base, _)| *base) };
    let in_root = |path: &String| {
        let (base, root) = tools.tree_of(path)?;
        Some(base.at(&root.canonical(path).ok()?))
    };
    Ok(KeySources {
        attacher: luks.has_token().then(|| tools.need(&[ATTACHER])),
        keyscript: luks.keyscript.as_ref().map(locate),
        key_file: luks.key_file.as_ref().and_then(in_root),
    })
}

/// The step that does `work`, with all that it needs in /dev.
pub fn step(kind: StepKind, verb: &str, why: &str, luks: &Luks, volume: &Volume, work: Action) -> Step {
    let mut actions = volume.activation();
    // A keyscript gets the path as it is written, which udev would have made.
    let source = luks.source_path().filter(|path| luks.keyscript.is_some() && *path != volume.path);
    actions.extend(source.map(|path| Action::Link { path: path.into(), target: volume.path.clone() }));
    actions.push(work);
    Step::new(kind, format!("{verb} {}", luks.name), format!("{} {why}", volume.name()), actions)
}

/// A mapping that has been opened.
pub struct Opened<'a> {
    pub name: &'a str,
    pub uuid: &'a str,
    pub sector_size: u32,
    /// Whether it takes up all of its parent, however large.
    pub elastic: bool,
    pub plain: Reader,
}

impl Disks {
    pub fn add_opened(
        &mut self,
        parent: Rc<Volume>,
        Opened { name, uuid, sector_size, elastic, plain }: Opened,
    ) {
        let (sector_size, home) = (sector_size.max(parent.sector_size), parent.disk.clone());
        let origin = Origin::Luks { parent, uuid: uuid.into(), elastic };
        let mut volume = Volume::new(mapper_path(name), &home, plain, sector_size, origin);
        // We map inner partitions by the byte, so a table made for other sectors will do as well.
        let read = |sector_size| Table::read(&volume.reader, sector_size);
        volume.table = read(sector_size)
            .or_else(|error| read(if sector_size == 512 { 4096 } else { 512 }).or(Err(error)));
        if let Some(disk) = self.0.iter_mut().find(|disk| disk.name() == home) {
            disk.add(volume);
        }
    }
}
