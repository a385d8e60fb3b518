//! `kdf IMAGE PASSPHRASE` derives the key of a LUKS image's first keyslot. It is the init's own
//! code, and scripts/bench builds it as the init is built, so that it can be timed on the host.

#![cfg(not(test))]
#![allow(dead_code, unused_imports)]

#[macro_use]
#[path = "../src/error/mod.rs"]
mod error;
#[path = "../src/format/mod.rs"]
mod format;

use format::luks::Header;
use format::reader::Reader;

fn main() {
    let [_, image, passphrase] = Vec::from_iter(std::env::args()).try_into().unwrap();
    let header = Header::read(&Reader::of_file(std::fs::File::open(image).unwrap()).unwrap()).unwrap();
    std::hint::black_box(header.keyslots[0].derive(passphrase.as_bytes()).unwrap());
}
