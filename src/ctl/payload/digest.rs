//! The SHA-256 of a file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::ctl::host::output;
use crate::error::{Context, Result};

/// Takes the digest of what is read through it.
pub struct Digesting<R>(R, Sha256);

impl<R> Digesting<R> {
    pub fn new(source: R) -> Self {
        Self(source, Sha256::new())
    }

    pub fn finish(self) -> Vec<u8> {
        self.1.finalize().to_vec()
    }
}

impl<R: Read> Read for Digesting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.update(buffer.get(..length).unwrap_or_default()))
    }
}

/// With the file's size.
pub fn of_file(path: &Path) -> Result<(Vec<u8>, u64)> {
    let read = || {
        let file = File::open(path)?;
        let mut file = Digesting::new(output::progress("checksum", file.metadata()?.len()).wrap_read(file));
        let size = io::copy(&mut io::BufReader::with_capacity(256 << 10, &mut file), &mut io::sink())?;
        io::Result::Ok((file.finish(), size))
    };
    read().context(format_args!("cannot read {}", path.display()))
}
