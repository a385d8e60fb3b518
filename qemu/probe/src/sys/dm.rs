//! Reads the device mapper's tables, sharing no code with the init that loaded them.

use std::fs::{self, File};
use std::io;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

// From `struct dm_ioctl` and `struct dm_target_spec` in linux/dm-ioctl.h.
const HEADER_SIZE: usize = 312;
const TARGET_SIZE: usize = 40;
const TABLE_STATUS: Opcode = opcode::read_write::<[u8; HEADER_SIZE]>(0xfd, 12);
const READ_ONLY: u32 = 1;
const WANT_TABLE: u32 = 1 << 4;

type Buffer = [u8; 16384];

/// For each mapping, lines with its name, its UUID, `ro` or `rw`, and each target.
pub fn tables() -> io::Result<Vec<String>> {
    let devices = fs::read_dir("/sys/block")?.flatten();
    let names = devices.filter_map(|device| fs::read_to_string(device.path().join("dm/name")).ok());
    names.map(|name| table(name.trim_end())).collect()
}

fn table(name: &str) -> io::Result<String> {
    let reply = ask(name)?;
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

fn ask(name: &str) -> io::Result<Buffer> {
    let mut buffer: Buffer = [0; size_of::<Buffer>()];
    for (at, value) in [(0, 4), (12, size_of::<Buffer>() as u32), (16, HEADER_SIZE as u32), (28, WANT_TABLE)]
    {
        buffer[at..at + 4].copy_from_slice(&value.to_ne_bytes());
    }
    buffer[48..48 + name.len()].copy_from_slice(name.as_bytes());
    let control = File::open("/dev/mapper/control")?;
    // SAFETY: the buffer starts with a `dm_ioctl` that states the buffer's size, which the kernel keeps to.
    unsafe { ioctl(control, Updater::<TABLE_STATUS, Buffer>::new(&mut buffer)) }?;
    Ok(buffer)
}
