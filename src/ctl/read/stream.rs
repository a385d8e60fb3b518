//! A [`Reader`] as the standard library's I/O sees it.

use std::io::{self, Read, Seek, SeekFrom};

use crate::error::Error;
use crate::format::reader::Reader;

/// A [`Reader`] for code that reads and seeks.
pub struct Stream {
    reader: Reader,
    position: u64,
}

impl Stream {
    pub fn new(reader: Reader) -> Self {
        Self { reader, position: 0 }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.size().saturating_sub(self.position).min(buffer.len() as u64);
        if let Some(part) = buffer.get_mut(..length as usize).filter(|part| !part.is_empty()) {
            self.reader.fill(self.position, part).map_err(pass_on)?;
        }
        self.position += length;
        Ok(length as usize)
    }
}

impl Seek for Stream {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.reader.size().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// For a [`Source`](crate::format::reader::Source) that reads another.
pub fn pass_on(error: Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.cause().to_owned())
}
