//! Opening a LUKS volume. The kernel does all decryption, so any cipher that it has will do.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;

use super::mapper::{self, Mapper};
use super::{key, token};
use crate::boot::process::supervisor;
use crate::error::{Context, Result};
use crate::format::luks::{Keyslot, SECTOR, Secret};
use crate::plan::{Mapping, Unlock};
use crate::sys::keyring::Key;

/// Suits direct reads, and a disk of any sector size.
const ALIGNMENT: usize = 4096;

/// By its token if it has one, and otherwise by a passphrase, which may be a recovery key.
pub fn open(unlock: &Unlock, mapper: &mut Mapper) -> Result<()> {
    let name = &unlock.luks.name;
    match unlock.attacher().map(|attacher| token::attach(attacher?, unlock)) {
        None => open_by_passphrase(unlock, mapper),
        Some(Ok(())) => mapper.adopt(name),
        Some(Err(refusal)) if unlock.header.takes_passphrase() => {
            log::error!("{name}: {}; trying its other keys", refusal.cause());
            open_by_passphrase(unlock, mapper).map_err(|error| refusal.seen(error.cause()))
        }
        Some(Err(refusal)) => Err(refusal),
    }
}

fn open_by_passphrase(unlock: &Unlock, mapper: &mut Mapper) -> Result<()> {
    let Unlock { luks, header, device, .. } = unlock;
    let volume_key = key::with_each_passphrase(unlock, |passphrase| {
        supervisor::progress();
        header.unlock(passphrase, free_memory_kib(), &mut |keyslot, area_key| {
            supervisor::progress();
            decrypt_area(unlock, keyslot, area_key)
        })
    })?;
    let key = add_key(&luks.name, &volume_key)?;
    drop(volume_key);

    let segment = &header.segment;
    let mut options: Vec<String> =
        header.dm_flags.iter().chain(&luks.dm_flags).map(|&flag| flag.into()).collect();
    options.extend(
        (u64::from(segment.sector_size) != SECTOR).then(|| format!("sector_size:{}", segment.sector_size)),
    );
    let mut table = format!(
        "{} {} {} {device} {}",
        segment.cipher,
        key.reference,
        segment.iv_offset,
        segment.offset / SECTOR
    );
    if !options.is_empty() {
        table += &format!(" {} {}", options.len(), options.join(" "));
    }
    mapper.keys.push(key);
    mapper.map(&Mapping {
        name: luks.name.clone(),
        alias: None,
        uuid: unlock.uuid.clone(),
        read_only: luks.read_only,
        target: "crypt",
        segments: vec![(unlock.size, table)],
    })
}

fn add_key(name: &str, secret: &[u8]) -> Result<Key> {
    let added = Key::add(name, secret).context("cannot give the key to the kernel");
    added.map_err(|error| error.advice("build the kernel with CONFIG_KEYS"))
}

fn decrypt_area(unlock: &Unlock, keyslot: &Keyslot, area_key: &Secret) -> Result<Secret> {
    let area = &keyslot.area;
    let name = format!("{}-keyslot{}", unlock.luks.name, keyslot.number);
    let key = add_key(&name, area_key)?;
    let length = (area.length as usize).next_multiple_of(ALIGNMENT);
    let table = format!("{} {} 0 {} {}", area.cipher, key.reference, unlock.device, area.offset / SECTOR);
    let mapping = Mapping {
        name,
        alias: None,
        uuid: String::new(),
        read_only: true,
        target: "crypt",
        segments: vec![(length as u64, table)],
    };
    let decrypted = mapper::with_temporary(&mapping, |path| {
        // Direct, or the page cache would keep a copy that we cannot wipe.
        let mut buffer = Secret::new(vec![0; length + ALIGNMENT]);
        let start = buffer.as_ptr().align_offset(ALIGNMENT);
        let device = File::options().read(true).custom_flags(nix::libc::O_DIRECT).open(path);
        let aligned = buffer.get_mut(start..start + length).unwrap_or_default();
        device.and_then(|mut device| device.read_exact(aligned)).context("cannot read its area")?;
        Ok(Secret::new(aligned.get(..area.length as usize).unwrap_or_default().into()))
    });
    decrypted.map_err(|error| {
        error.about(&area.cipher).or_advice("pack dm-crypt and this cipher's modules with --module")
    })
}

pub fn free_memory_kib() -> u64 {
    let info = crate::sys::attribute("/proc/meminfo");
    let available = info
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB")?.trim().parse().ok());
    available.unwrap_or(u64::MAX)
}
