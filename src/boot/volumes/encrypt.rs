//! Making a blank volume LUKS2. The header is finished in RAM, so no passing key ever reaches the
//! disk, and a single sector then makes it count.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;

use super::block::{patch, read};
use super::mapper::Mapper;
use super::{key, token, unlock};
use crate::boot::process::programs;
use crate::error::{Context, Result};
use crate::format::blank;
use crate::format::luks::{Header, SECTOR, Secret};
use crate::format::table::Patch;
use crate::plan::{Encrypt, Tool, Unlock, mapper_path};
use crate::sys;

const WORKSHOP: &str = "/run/slotinit/encrypt";
const HEADER: &str = "/run/slotinit/encrypt/header";
const KEY: &str = "/run/slotinit/encrypt/key";
const SIGNATURE: &str = "/run/systemd/tpm2-pcr-signature.json";
/// Every boot pays for the key's derivation, and a later one may have less memory free.
const KDF_MILLISECONDS: &str = "500";
const KDF_MAX_KIB: u64 = 256 << 10;

pub fn encrypt(work: &Encrypt, mapper: &mut Mapper) -> Result<()> {
    let Encrypt { luks, device, sources, .. } = work;
    // This also waits until the kernel's random numbers are fit for the volume key.
    let mut key = Secret::new(vec![0; 32]);
    rustix::rand::getrandom(key.as_mut_slice(), rustix::rand::GetRandomFlags::empty())
        .context("no random numbers")?;
    match work.enroller {
        Some(_) => token::check_present(luks)?,
        None => key = key::for_new_volume(work)?,
    }
    log::info!("encrypting {device}");
    let outcome = set_up_workshop(&key).context(WORKSHOP).and_then(|()| make(work));
    let _ = File::options().write(true).open(KEY).and_then(|mut file| file.write_all(&vec![0; key.len()]));
    let _ = [KEY, HEADER].map(fs::remove_file);
    let _ = fs::remove_dir(WORKSHOP);
    outcome?;
    unlock::open(&Unlock::new(luks, device, &read(device)?, sources.clone())?, mapper)
}

fn set_up_workshop(key: &[u8]) -> std::io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(WORKSHOP)?;
    fs::write(KEY, key)?;
    rustix::fs::chmod(KEY, rustix::fs::Mode::RUSR | rustix::fs::Mode::WUSR)?;
    // With a hole for data, so that it reads as a whole volume.
    File::create(HEADER)?.set_len(2 * Encrypt::HEADER_SIZE)
}

fn make(work: &Encrypt) -> Result<()> {
    let Encrypt { luks, device, cryptsetup, .. } = work;
    let run = |arguments: &[&str]| programs::complete(cryptsetup, arguments);
    let common = ["--batch-mode", "--header", HEADER, "--key-file", KEY, device];
    let options = format_options(work);
    run(&[&["luksFormat"], &common[..], &Vec::from_iter(options.iter().map(String::as_str))].concat())?;

    // Nothing inside will look blank, so it must bear the mark before the header counts.
    run(&[&["open"], &common[..], &[&luks.name]].concat())?;
    let marked = work.enroller.as_ref().map_or(Ok(()), |enroller| enrol(work, enroller)).and_then(|()| {
        let inside = mapper_path(&luks.name);
        patch(&inside, &[blank::mark(&read(&inside)?, "")])
    });
    marked.and(run(&["close", &luks.name]))?;

    let header = read(HEADER)?;
    let part = |offset, end| Ok(Patch { offset, bytes: header.bytes(offset, (end - offset) as usize)? });
    patch(device, &[blank::claim(), part(SECTOR, Encrypt::HEADER_SIZE)?, part(0, SECTOR)?])
}

fn format_options(Encrypt { luks, sector_size, enroller, .. }: &Encrypt) -> Vec<String> {
    let memory = (unlock::free_memory_kib() / 4).min(KDF_MAX_KIB);
    let kdf = match enroller {
        Some(_) => "--pbkdf=pbkdf2 --pbkdf-force-iterations=1000".into(),
        None => format!("--pbkdf=argon2id --iter-time={KDF_MILLISECONDS} --pbkdf-memory={memory}"),
    };
    let offset = Encrypt::HEADER_SIZE / SECTOR;
    let fixed = format!("--type=luks2 --offset={offset} --sector-size={sector_size} {kdf}");
    let chosen = [("cipher", "cipher"), ("size", "key-size"), ("hash", "hash")].into_iter();
    let chosen = chosen.filter_map(|(option, flag)| Some(format!("--{flag}={}", luks.option(option)?)));
    fixed.split(' ').map(String::from).chain(chosen).collect()
}

/// Replaces the passing key with one that is sealed. systemd unseals it once, as a trial.
fn enrol(Encrypt { luks, .. }: &Encrypt, enroller: &Tool) -> Result<()> {
    let signature = luks.option("tpm2-signature").or(sys::exists(SIGNATURE).then_some(SIGNATURE));
    let options = [
        ("unlock-key-file", Some(KEY)),
        ("wipe-slot", Some("0")),
        ("tpm2-device", luks.option("tpm2-device")),
        // systemd's own default differs between its versions.
        ("tpm2-pcrs", luks.option("tpm2-pcrs").or(Some("7"))),
        ("tpm2-with-pin", luks.option("tpm2-pin")),
        ("tpm2-pcrlock", luks.option("tpm2-pcrlock")),
        ("tpm2-signature", signature),
    ];
    let options =
        Vec::from_iter(options.iter().filter_map(|(name, value)| Some(format!("--{name}={}", (*value)?))));
    let arguments = Vec::from_iter(options.iter().map(String::as_str).chain([HEADER]));
    let enrolled = token::run(enroller, &arguments, token::prompt_limit(luks));
    enrolled.map_err(|error| error.about("the TPM seals no key"))?;
    if Header::read(&read(HEADER)?)?.takes_passphrase() {
        return Err(error!(System, "{enroller} has left the passing key in the header")
            .advice("use systemd 252 or later"));
    }
    Ok(())
}
