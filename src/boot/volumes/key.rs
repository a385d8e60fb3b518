//! Where a passphrase comes from: a program, a file, or the console.

use std::fs::File;
use std::io;

use crate::boot::process::{programs, supervisor};
use crate::boot::root::stage;
use crate::error::{Context, Kind, Result};
use crate::format::luks::Secret;
use crate::plan::policy::waits;
use crate::plan::{Encrypt, KeySources, Tool, Unlock};
use crate::settings::Luks;
use crate::sys::console;
use crate::sys::process::{End, Streams};
use crate::volume::key_file;

const MAX_KEYSCRIPT_OUTPUT: usize = 64 << 10;
/// The most that a terminal takes in one line.
const MAX_LINE: usize = 4096;

/// Calls `open` until it takes a passphrase, or the tries are used up.
pub fn with_each_passphrase(
    Unlock { luks, device, sources, .. }: &Unlock,
    open: impl Fn(&[u8]) -> Result<Secret>,
) -> Result<Secret> {
    if let Some(Ok(key)) = luks.try_empty.then(|| open(b"")) {
        return Ok(key);
    }
    let mut tried = 0;
    loop {
        let (passphrase, source, tries) = match (&sources.keyscript, &luks.key_file) {
            // `tries=0` is for a person. A program would give the same answer for ever.
            (Some(program), _) => {
                let (key, end) = from_program(luks, program, device, tried)?;
                if end != End::Exited(0) {
                    log::warn!("the keyscript {} {end}; trying what it printed", program.path);
                }
                (key, program.path.as_str(), luks.tries.max(1))
            }
            (None, Some(path)) => (from_file(luks, sources, path)?, path.as_str(), 1),
            (None, None) if luks.headless => {
                return Err(error!(Invalid, "it has no key, and headless forbids a prompt")
                    .advice("give crypttab a key file or keyscript="));
            }
            (None, None) => (from_console(luks, device)?, "the console", luks.tries),
        };
        tried += 1;
        match open(&passphrase) {
            Err(error) if error.kind() != Kind::WrongKey => return Err(error),
            Err(error) if tried == tries => return Err(error.seen(format!("the key came from {source}"))),
            Err(_) => log::error!("{}: wrong key from {source}; trying again", luks.name),
            key => return key,
        }
    }
}

/// The key for a new volume. No header can tell a wrong one, so a keyscript's complaint must not pass for it.
pub fn for_new_volume(Encrypt { luks, device, sources, .. }: &Encrypt) -> Result<Secret> {
    let key = match &sources.keyscript {
        Some(program) => {
            let (key, end) = from_program(luks, program, device, 0)?;
            programs::check_success(program, end).map(|()| key)?
        }
        None => from_file(luks, sources, luks.key_file.as_deref().unwrap_or_default())?,
    };
    if key.trim_ascii().is_empty() {
        return Err(error!(Invalid, "its key is empty").advice("check the keyscript or the key file"));
    }
    Ok(key)
}

fn from_file(luks: &Luks, sources: &KeySources, path: &str) -> Result<Secret> {
    let in_root = sources.key_file.as_ref().map(|place| [stage::directory(place.base), &place.path].concat());
    key_file::read(luks, path, File::open(in_root.as_deref().unwrap_or(path)))
}

/// As Debian runs a keyscript: the key field is its argument, and all that it prints is the key,
/// whatever it exits with.
fn from_program(luks: &Luks, program: &Tool, device: &str, tried: u32) -> Result<(Secret, End)> {
    let argument = luks.key_file.as_deref().unwrap_or("none");
    let variables = luks.keyscript_variables(device, tried);
    let limit = luks.timeout.filter(|&seconds| seconds > 0).unwrap_or(waits::KEYSCRIPT);
    let mut key = Secret::new(Vec::with_capacity(MAX_KEYSCRIPT_OUTPUT + 1));
    let ended = programs::run(
        program,
        &[argument],
        &variables,
        programs::Timeout::Fixed(Some(limit)),
        Streams::Captured(&mut key),
    );
    match ended.map_err(|error| error.seen("it is the keyscript, and may print 64 KiB at most"))? {
        end @ End::Exited(code) if code == 0 || !key.is_empty() => Ok((key, end)),
        End::TimedOut => Err(error!(System, "the keyscript {} gave no key within {limit} s", program.path)
            .advice("check the device that it talks to, or raise timeout= in crypttab")),
        end => Err(error!(System, "the keyscript {} {end}", program.path)
            .advice("its own message, before this one, may say why")),
    }
}

fn from_console(luks: &Luks, device: &str) -> Result<Secret> {
    let limit = luks.timeout.unwrap_or(waits::PROMPT);
    let mut line = Secret::new(Vec::with_capacity(MAX_LINE));
    let prompt = format!("Passphrase for {} ({device}): ", luks.name);
    let deadline = supervisor::allow_wait(Some(limit).filter(|&seconds| seconds > 0));
    let read = match console::read_secret(&prompt, &mut line, deadline) {
        Err(cause) if cause.kind() == io::ErrorKind::TimedOut => {
            Err(error!(System, "no passphrase was typed within {limit} s"))
        }
        read => read.context("cannot ask for a passphrase on the console"),
    };
    read.map(|()| line).map_err(|error| {
        error.advice("for a device that nobody attends, give crypttab a key file or keyscript=")
    })
}
