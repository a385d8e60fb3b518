//! Android's sparse images, read where they lie.

use std::io;

use crate::ctl::read::stream::pass_on;
use crate::error::Result;
use crate::format::bytes::Fields;
use crate::format::reader::{Reader, Source};

pub const MAGIC: &[u8] = b"\x3a\xff\x26\xed";
const RAW: u16 = 0xcac1;
const FILL: u16 = 0xcac2;
const DONT_CARE: u16 = 0xcac3;
const CHECKSUM: u16 = 0xcac4;

struct Sparse {
    file: Reader,
    /// Each with where it ends on the disk.
    chunks: Vec<(u64, Chunk)>,
}

enum Chunk {
    /// Where it ends in the file.
    Stored(u64),
    Filled([u8; 4]),
}

pub fn open(file: Reader) -> Result<Reader> {
    let damaged =
        || error!(Invalid, "this Android sparse image is damaged or cut short").advice("copy it again");
    let header: [u8; 28] = file.array(0).map_err(|_| damaged())?;
    let (mut offset, chunk_header, block_size) =
        (header.le16(8).into(), header.le16(10).into(), header.le32(12));
    if header.le16(4) != 1 || chunk_header < 12 || !block_size.is_multiple_of(4) {
        return Err(damaged());
    }
    let (mut chunks, mut end) = (Vec::new(), 0_u64);
    for _ in 0..header.le32(20) {
        let chunk: [u8; 12] = file.array(offset).map_err(|_| damaged())?;
        let (length, stored) = (u64::from(chunk.le32(4)) * u64::from(block_size), u64::from(chunk.le32(8)));
        let contents =
            match (chunk.le16(0), stored.checked_sub(chunk_header).filter(|_| file.holds(offset, stored))) {
                (RAW, Some(payload)) if payload == length => Chunk::Stored(offset + stored),
                (FILL, Some(4)) => Chunk::Filled(file.array(offset + chunk_header)?),
                (DONT_CARE, Some(0)) | (CHECKSUM, Some(4)) => Chunk::Filled([0; 4]),
                _ => return Err(damaged()),
            };
        (offset, end) = (offset + stored, end.checked_add(length).ok_or_else(damaged)?);
        chunks.push((end, contents));
    }
    if end != u64::from(header.le32(16)) * u64::from(block_size) {
        return Err(damaged());
    }
    Ok(Reader::new(Sparse { file, chunks }, end))
}

impl Source for Sparse {
    fn fill(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let first = self.chunks.partition_point(|(end, _)| *end <= offset);
        for (end, chunk) in self.chunks.iter().skip(first) {
            let (part, rest) = buffer.split_at_mut((end - offset).min(buffer.len() as u64) as usize);
            match chunk {
                Chunk::Stored(stored_end) => {
                    self.file.fill(stored_end - (end - offset), part).map_err(pass_on)?
                }
                Chunk::Filled([0, 0, 0, 0]) => part.fill(0),
                Chunk::Filled(word) => part
                    .iter_mut()
                    .zip(word.iter().cycle().skip(offset as usize % 4))
                    .for_each(|(byte, new)| *byte = *new),
            }
            if rest.is_empty() {
                break;
            }
            (offset, buffer) = (*end, rest);
        }
        Ok(())
    }
}
