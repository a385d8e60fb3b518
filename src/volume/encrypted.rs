//! Opening an encrypted volume, or making one of a blank volume, and adding what is inside to its disk.

use std::rc::Rc;

use super::disk::Disks;
use super::key_file::{self, KeyDevice};
use super::luks_volumes::{ATTACHER, CRYPTSETUP};
use super::stack::{Origin, Volume};
use crate::error::{Error, Kind, Reason, Result};
use crate::format::luks::{Header, Reencryption, checked_cipher, checked_hash};
use crate::format::reader::Reader;
use crate::format::table::Table;
use crate::format::{blank, superblock};
use crate::plan::{
    Action, CryptFormat, Encrypt, KeySources, PlainCrypt, Step, StepKind, Tool, Tools, Unlock, mapper_path,
};
use crate::settings::Luks;

pub const ENROLLER: &str = "systemd-cryptenroll";

/// `may_format` says whether this boot would make a file system in a volume that is blank.
pub fn unlocking(
    declared: &Luks,
    volume: &Volume,
    tools: &Tools,
    key_device: &KeyDevice,
    may_format: bool,
) -> Result<Unlock> {
    let format = match declared.is_plain() {
        true => CryptFormat::Plain(plain(declared, volume, may_format)?),
        false => luks(declared, volume, tools)?,
    };
    let luks = declared.with_enrolled(|token| format.has_token(token.name()));
    let mut sources = key_sources(&luks, tools, key_device);
    if !declared.has_token() && tools.root.is_none() {
        let advice =
            "name the token in crypttab, as with tpm2-device=auto, so that slotctl build packs that program";
        sources.attacher = sources.attacher.map(|attacher| attacher.map_err(|error| error.advice(advice)));
    }
    let needs_nobody = sources.keyscript.is_some() || sources.key_file.is_some();
    if matches!(&format, CryptFormat::Plain(plain) if plain.is_blank && plain.keyring_key.is_none() && !needs_nobody)
    {
        return Err(error!(Invalid, "it is blank, so nothing could tell a mistyped passphrase")
            .advice("fill it through cryptsetup, or give crypttab a key file or keyscript="));
    }
    let (device, device_size) = (volume.path.clone(), volume.reader.size());
    Ok(Unlock { luks, device, device_size, format, header_file: None, sources })
}

fn luks(luks: &Luks, volume: &Volume, tools: &Tools) -> Result<CryptFormat> {
    let refusal = match Header::read_for(&volume.reader, luks.key_slot) {
        Ok(header) => {
            header.warnings.iter().for_each(|warning| log::warn!("{}: {warning}", volume.name()));
            return Ok(CryptFormat::Luks(header.into()));
        }
        Err(refusal) => refusal,
    };
    let Some(reencryption) = Reencryption::read(&volume.reader) else {
        return Err(volume.suspect_options(blame(refusal, volume)));
    };
    let cryptsetup = tools.need(&[CRYPTSETUP]).map_err(|lack| match tools.root {
        Some(_) => lack,
        None => lack.advice("pack it with --add-program cryptsetup, or finish the work on another machine"),
    });
    let cryptsetup = cryptsetup.map_err(|lack| lack.about(refusal.cause()))?;
    log::warn!(
        "{} is in the middle of re-encryption: finish it with cryptsetup reencrypt --resume-only",
        volume.name()
    );
    Ok(CryptFormat::Reencrypting(reencryption, cryptsetup))
}

/// A header is to be restored only where one has been.
fn blame(error: Error, volume: &Volume) -> Error {
    let contents = match (&volume.table, volume.superblock()) {
        _ if error.kind() != Kind::Invalid => return error,
        (_, Ok(Some(found))) if found.kind == superblock::Kind::Luks => {
            return error.because(Reason::BadData);
        }
        (_, Ok(Some(found))) => Some(found.kind.name()),
        (table, _) => table.iter().flatten().next().map(Table::scheme),
    };
    let error = match contents {
        Some(contents) => error!(Invalid, "it holds {contents} in the clear, and no LUKS header")
            .advice("name the encrypted volume in crypttab, or encrypt this one"),
        None => error.advice(
            "for plain dm-crypt, add the option plain; if it had a header, restore that with cryptsetup luksHeaderRestore",
        ),
    };
    error.because(Reason::NoFileSystem)
}

fn plain(luks: &Luks, volume: &Volume, may_format: bool) -> Result<PlainCrypt> {
    const MIB: u64 = 1 << 20;
    let mut plain = PlainCrypt::of(luks)?;
    let (offset, size) = (plain.segment.offset, volume.reader.size());
    let length = plain.segment.length(size).map_err(|_| {
        error!(Invalid, "offset= is at byte {offset}, and it has only {size}")
            .advice("give offset= in sectors of 512 bytes")
    })?;
    // What was written under another offset= has no mark by which to find it, so look far before formatting.
    // It may also start before this offset, behind the first MiB in which a board keeps its wrapped key.
    let (depth, skipped) = if may_format { (64 * MIB, offset.saturating_sub(MIB)) } else { (MIB, 0) };
    plain.is_blank = blank::is_erased_for(&volume.reader.slice(offset, length), depth)?
        && blank::is_erased_for(&volume.reader.slice(MIB, skipped), depth)?;
    Ok(plain)
}

pub fn encrypting(luks: &Luks, volume: &Volume, tools: &Tools, key_device: &KeyDevice) -> Result<Encrypt> {
    let sources = key_sources(luks, tools, key_device);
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

fn key_sources(luks: &Luks, tools: &Tools, key_device: &KeyDevice) -> KeySources {
    luks.unknown_options.iter().for_each(|warning| log::warn!("{warning}"));
    if !luks.has_token() && luks.option("tpm2-measure-pcr").is_some() {
        log::warn!("{}: ignored tpm2-measure-pcr=: only a key from a token is measured", luks.name);
    }
    let locate =
        |path: &String| Tool { path: path.clone(), tree: tools.tree_of(path).map(|(base, _)| *base) };
    KeySources {
        attacher: luks.has_token().then(|| tools.need(&[ATTACHER])),
        keyscript: luks.keyscript.as_ref().map(locate),
        key_file: key_file::find(luks, tools, key_device),
    }
}

/// The step that does `work`, with all that it needs in /dev.
pub fn step(luks: &Luks, volume: &Volume, key_device: &KeyDevice, work: Action) -> Step {
    let (kind, verb, why) = match work {
        Action::Encrypt(_) => (StepKind::Encrypt, "encrypt", "is blank, and format = yes"),
        _ if luks.is_plain() => (StepKind::Unlock, "unlock", "is declared as plain dm-crypt"),
        _ => (StepKind::Unlock, "unlock", "is declared as LUKS"),
    };
    let mut actions = volume.activation();
    actions.extend(
        key_device.iter().flatten().filter(|it| it.check_mapped().is_ok()).flat_map(|it| it.activation()),
    );
    // A keyscript gets the path as it is written, which udev would have made.
    let source = luks.source_path().filter(|path| luks.keyscript.is_some() && *path != volume.path);
    actions.extend(source.map(|path| Action::Link { path: path.into(), target: volume.path.clone() }));
    if let Action::Unlock(unlock) = &work
        && let repairs @ [_, ..] = unlock.format.repairs()
    {
        actions.push(Action::Patch { device: volume.path.clone(), patches: repairs.into() });
    }
    actions.push(work);
    Step::new(kind, format!("{verb} {}", luks.name), format!("{} {why}", volume.name()), actions)
}

/// A mapping that has been opened.
pub struct Opened<'a> {
    pub luks: &'a Luks,
    pub uuid: String,
    pub sector_size: u32,
    /// Whether it takes up all of its parent, however large.
    pub elastic: bool,
    pub decrypted: Reader,
}

impl Disks {
    pub fn add_opened(
        &mut self,
        parent: Rc<Volume>,
        Opened { luks, uuid, sector_size, elastic, decrypted }: Opened,
    ) {
        let (sector_size, home) = (sector_size.max(parent.sector_size), parent.disk.clone());
        let origin = Origin::Luks { parent, uuid, elastic, is_plain: luks.is_plain() };
        let mut volume = Volume::new(mapper_path(&luks.name), &home, decrypted, sector_size, origin);
        volume.table =
            Table::read_inner(&volume.reader, sector_size).map_err(|error| volume.suspect_options(error));
        if let Some(disk) = self.0.iter_mut().find(|disk| disk.name() == home) {
            disk.add(volume);
        }
    }
}
