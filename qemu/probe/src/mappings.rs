//! Reads the device mapper's tables, sharing no code with the init that loaded them.

use std::{fs, io};

use crate::sys::dm::{self, READ_ONLY, TARGET_SIZE};

const TABLE_STATUS: dm::Opcode = dm::command(12);
const WANT_TABLE: u32 = 1 << 4;

/// For each mapping, lines with its name, its UUID, `ro` or `rw`, and each target.
pub fn tables() -> io::Result<Vec<String>> {
    let devices = fs::read_dir("/sys/block")?.flatten();
    let names = devices.filter_map(|device| fs::read_to_string(device.path().join("dm/name")).ok());
    names.map(|name| table(name.trim_end())).collect()
}

fn table(name: &str) -> io::Result<String> {
    let reply = dm::send::<TABLE_STATUS>(name, WANT_TABLE, &[])?;
    let word = |at: usize| u32::from_ne_bytes(reply[at..at + 4].try_into().unwrap());
    let long = |at: usize| u64::from_ne_bytes(reply[at..at + 8].try_into().unwrap());
    let text = |at: usize| String::from_utf8_lossy(reply[at..].split(|&byte| byte == 0).next().unwrap());

    let access = if word(28) & READ_ONLY == 0 { "rw" } else { "ro" };
    let mut lines = format!("{name}\n{}\n{access}\n", text(176));
    let first = word(16) as usize;
    let mut at = first;
    for _ in 0..word(20) {
        lines += &format!("{} {} {} {}\n", long(at), long(at + 8), text(at + 24), text(at + TARGET_SIZE));
        at = first + word(at + 20) as usize;
    }
    Ok(lines)
}
