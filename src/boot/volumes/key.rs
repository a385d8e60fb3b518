//! Where a passphrase comes from: a program, a file, or the console.

use std::fs::File;
use std::io;

use crate::boot::process::{programs, supervisor};
use crate::error::{Context, Kind, Result};
use crate::format::luks::Secret;
use crate::settings::Luks;
use crate::sys::console;
use crate::sys::process::{End, Streams};
use crate::volume::key_file;

const MAX_KEYSCRIPT_OUTPUT: usize = 64 << 10;
/// The most that a terminal takes in one line.
const MAX_LINE: usize = 4096;
/// Seconds, where crypttab gives no `timeout=`.
const KEYSCRIPT_LIMIT: u32 = 60;
const PROMPT_LIMIT: u32 = 120;

/// Calls `open` until it takes a passphrase, or the tries are used up.
pub fn with_each_passphrase(
    luks: &Luks,
    device: &str,
    open: &dyn Fn(&[u8]) -> Result<Secret>,
) -> Result<Secret> {
    if let Some(Ok(key)) = luks.try_empty.then(|| open(b"")) {
        return Ok(key);
    }
    let mut tried = 0;
    loop {
        let (passphrase, source, tries) = match (&luks.keyscript, &luks.key_file) {
            // `tries=0` is for a person. A program would give the same answer for ever.
            (Some(program), _) => {
                (from_program(luks, program, device, tried)?, program.as_str(), luks.tries.max(1))
            }
            (None, Some(path)) => (key_file::read(luks, path, File::open(path))?, path.as_str(), 1),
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

/// As Debian runs a keyscript: the key field is its argument, and all that it prints is the key,
/// whatever it exits with.
fn from_program(luks: &Luks, program: &str, device: &str, tried: u32) -> Result<Secret> {
    let arguments = [program, luks.key_file.as_deref().unwrap_or("none")];
    let variables = luks.keyscript_variables(device, tried);
    let limit = luks.timeout.filter(|&seconds| seconds > 0).unwrap_or(KEYSCRIPT_LIMIT);
    let mut key = Secret::new(Vec::with_capacity(MAX_KEYSCRIPT_OUTPUT + 1));
    let ended = programs::run(&arguments, &variables, Some(limit), Streams::Captured(&mut key))
        .context(format_args!("cannot run the keyscript {program}"));
    match ended.map_err(|error| error.advice("pack it with --add-program; it may print 64 KiB at most"))? {
        End::Exited(0) => Ok(key),
        end @ End::Exited(_) if !key.is_empty() => {
            log::warn!("the keyscript {program} {end}; trying what it printed");
            Ok(key)
        }
        End::TimedOut => Err(error!(System, "the keyscript {program} gave no key within {limit} s")
            .advice("check the device that it talks to, or raise timeout= in crypttab")),
        end => Err(error!(System, "the keyscript {program} {end}")
            .advice("its own message, before this one, may say why")),
    }
}

fn from_console(luks: &Luks, device: &str) -> Result<Secret> {
    let limit = luks.timeout.unwrap_or(PROMPT_LIMIT);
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
