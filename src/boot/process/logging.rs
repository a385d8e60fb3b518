//! The log goes to the kernel's, which decides what the console shows, and to a file.

use std::fs::File;
use std::io::{self, Write};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::error::{Error, plain_message};
use crate::format::console_record::{Event, TAG};
use crate::settings::Settings;
use crate::sys::{clock, console, kmsg};

const FILE: &str = "/run/slotinit/log";

/// Each ends with a NUL. It is a file, since the device server warns too.
const WARNINGS: &str = "/run/slotinit/warnings";
/// A push may warn of thousands of files, and the log has them all.
const MAX_KEPT_WARNINGS: usize = 64;

struct Logger;

pub fn start() {
    let _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
}

pub fn configure(settings: &Settings) {
    if settings.debug {
        log::set_max_level(LevelFilter::Debug);
    }
}

/// Tools and people look for this line as it is, and kernlog would put a name before it.
pub fn boot_failed(error: &Error) {
    write_message(&format!("{}{error}", Event::Failed.keyword()), Level::Error, kmsg::write_error);
}

/// For the status.
pub fn take_warnings() -> Vec<String> {
    let all = crate::sys::attribute(WARNINGS);
    let _ = std::fs::remove_file(WARNINGS);
    all.split_terminator('\0').take(MAX_KEPT_WARNINGS).map(String::from).collect()
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let message = plain_message(record);
        write_message(&message, record.level(), |line| kmsg::write(record.level(), line));
        if record.level() == Level::Warn {
            append(WARNINGS, &(message + "\0"));
        }
    }

    fn flush(&self) {}
}

fn write_message(message: &str, level: Level, to_kmsg: impl Fn(&str) -> io::Result<()>) {
    for line in format!("{TAG}{message}").split('\n') {
        let logged = records(line).try_for_each(&to_kmsg);
        if level == Level::Error && !(logged.is_ok() && kmsg::shows_errors()) {
            console::print(&format!("{line}\n"));
        }
        let now = clock::uptime();
        append(FILE, &format!("[{:5}.{:06}] {line}\n", now.as_secs(), now.subsec_micros()));
    }
}

fn append(path: &str, text: &str) {
    let _ = File::options()
        .append(true)
        .create(true)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()));
}

/// Pieces that the kernel will take.
fn records(mut line: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let (record, rest) =
            (1..=line.len().min(kmsg::MAX_RECORD)).rev().find_map(|end| line.split_at_checked(end))?;
        line = rest;
        Some(record)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_line_is_cut_between_characters() {
        let line = format!("x{}", "é".repeat(1000));
        assert_eq!(records(&line).map(str::len).collect::<Vec<_>>(), [899, 900, 202]);
    }
}
