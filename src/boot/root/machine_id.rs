//! The machine-id: made once, and kept on the data partition.

use std::ffi::CStr;
use std::io::{self, Read};

use super::stage::Staging;
use super::tree;
use crate::error::{Context, Result};
use crate::format::bytes::Fields;
use crate::format::digest::Algorithm;
use crate::format::hex;
use crate::plan::Place;
use crate::sys::directory::Directory;
use crate::sys::{self, clock};

const SERIAL_NUMBERS: [&str; 3] =
    ["/proc/device-tree/serial-number", "/sys/devices/soc0/serial_number", "/sys/class/dmi/id/product_uuid"];

pub fn ensure(staging: &mut Staging, at: &Place) -> Result<()> {
    let (parent, name) = staging.make_parent(at)?;
    match parent.stat(&name).context(at)?.map(|state| tree::is_file(&state)) {
        // A read error is no reason to give the device a new identity.
        Some(true) if is_valid(&read(&parent, &name).context(at)?) => return Ok(()),
        Some(_) => log::warn!("{at} is not a valid machine-id; making a new one"),
        None => {}
    }
    staging.note_new(at);
    store_new(&parent, &name).context(format_args!("cannot write {at}"))
}

fn read(parent: &Directory, name: &CStr) -> io::Result<Vec<u8>> {
    let mut stored = Vec::new();
    parent.read(name)?.take(64).read_to_end(&mut stored).map(|_| stored)
}

/// As systemd has it: 32 hex digits that are not all zero, and perhaps a newline.
fn is_valid(stored: &[u8]) -> bool {
    let digits = stored.strip_suffix(b"\n").unwrap_or(stored);
    digits.len() == 32
        && digits.iter().all(u8::is_ascii_hexdigit)
        && digits.iter().any(|&digit| digit != b'0')
}

/// Never waits for entropy, which a board without a generator may lack for minutes. Until it has
/// some, two such boards could draw the same bytes, so their serial numbers go in as well.
fn unique_bytes() -> io::Result<[u8; 16]> {
    let mut random = [0; 32];
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::INSECURE)?;
    let of_disk =
        |disk: String| ["cid", "serial", "wwid"].map(|file| format!("/sys/block/{disk}/device/{file}"));
    let of_disks = sys::names("/sys/block").into_iter().flat_map(of_disk);
    let mut particulars = clock::uptime().subsec_nanos().to_string();
    for path in SERIAL_NUMBERS.map(String::from).into_iter().chain(of_disks) {
        particulars += &sys::attribute(&path);
    }
    Ok(Algorithm::Sha256.digest(&[&random, particulars.as_bytes()]).array(0))
}

fn store_new(parent: &Directory, name: &CStr) -> io::Result<()> {
    let mut id = unique_bytes()?;
    // A version 4 UUID, like those that systemd makes.
    id[6] = id[6] & 0x0f | 0x40;
    id[8] = id[8] & 0x3f | 0x80;

    tree::write_file(parent, name, &format!("{}\n", hex::encode(&id)), 0o444)
}

#[cfg(test)]
mod tests {
    use super::is_valid;

    #[test]
    fn only_32_digits_are_valid() {
        let id = "0123456789abcdef0123456789ABCDEF";
        assert!(is_valid(id.as_bytes()) && is_valid(format!("{id}\n").as_bytes()));
        for stored in ["", "uninitialized\n", &id.replace('A', ""), &"0".repeat(32), &format!("{id}\r\n")] {
            assert!(!is_valid(stored.as_bytes()), "{stored}");
        }
    }
}
