//! From the file that is about to be flashed to the bytes of its disk, whatever they are wrapped in.

pub mod android;
pub mod qcow2;

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::file_system::FileSystem;
use super::stream::Stream;
use crate::ctl::host::{output, scratch};
use crate::error::{Context, Result};
use crate::files::Files;
use crate::format::reader::Reader;
use crate::format::superblock::{self, Kind};
use crate::sys::block;

/// What is mistaken for a disk image: its magic's offset and bytes, what it is, and what to do.
const STRANGERS: [(usize, &[u8], &str, &str); 7] = [
    (257, b"ustar", "a tar archive", "unpack it, and name the disk image that is in it"),
    (0, b"PK\x03\x04", "a zip archive", "unpack it, and name the disk image that is in it"),
    (0, b"07070", "a cpio archive", "for an initramfs, use slotctl inspect"),
    (0, b"\x7fELF", "a program", "name an image of the whole disk"),
    (0, b"KDMV", "a VMDK image", CONVERT),
    (0, b"vhdxfile", "a VHDX image", CONVERT),
    (64, b"\x7f\x10\xda\xbe", "a VDI image", CONVERT),
];
const CONVERT: &str = "convert it with qemu-img convert -O raw";
/// As in `disk.qcow2.xz`. More would be a file that unpacks to itself.
const MAX_LAYERS: usize = 4;

pub struct Disk {
    pub reader: Reader,
    pub sector_size: u32,
    /// The file that has these bytes, and QEMU's name for its format. `None` where QEMU has none.
    pub file: Option<(File, &'static str)>,
}

pub fn open(path: &Path) -> Result<Disk> {
    let doing = format!("cannot read {}", path.display());
    // Before it is opened, which for a pipe would wait for a writer.
    let found = fs::metadata(path).context(&doing)?;
    let is_device = found.file_type().is_block_device();
    if !is_device && (!found.is_file() || found.len() == 0) {
        return Err(error!(Invalid, "{} is neither a disk image nor a block device", path.display())
            .advice("name an image of the whole disk"));
    }
    let file = File::open(path).context(&doing)?;
    let sector_size = if is_device { block::sector_size(&file).context(&doing)? } else { 512 };
    let mut disk = Disk { sector_size, ..Disk::of_file(file)? };
    for _ in 0..MAX_LAYERS {
        match disk.unwrapped().map_err(|error| error.about(path.display()))? {
            Some(inner) => disk = inner,
            None => break,
        }
    }
    match stranger(&disk.reader) {
        Some((what, advice)) => {
            Err(error!(Invalid, "{} is {what}, not a disk", path.display()).advice(advice))
        }
        None => Ok(disk),
    }
}

fn start(reader: &Reader) -> Vec<u8> {
    reader.bytes(0, reader.size().min(512) as usize).unwrap_or_default()
}

fn stranger(reader: &Reader) -> Option<(&'static str, &'static str)> {
    let start = start(reader);
    let known =
        STRANGERS.iter().find(|(at, magic, ..)| start.get(*at..).is_some_and(|it| it.starts_with(magic)));
    known.map(|&(.., what, advice)| (what, advice)).or_else(|| {
        superblock::probe(reader).ok()?.filter(|found| found.kind == Kind::Squashfs)?;
        FileSystem::open("", reader).ok()?.node("/manifest.raucm").ok()??;
        Some(("a RAUC bundle", "it holds one slot's files: name the disk that it is installed on"))
    })
}

impl Disk {
    fn of_file(file: File) -> Result<Self> {
        let reader = file.try_clone().and_then(Reader::of_file).context("cannot read the image")?;
        Ok(Self { reader, sector_size: 512, file: Some((file, "raw")) })
    }

    /// `None` where it is no container.
    fn unwrapped(&mut self) -> Result<Option<Self>> {
        let (start, packed) = (start(&self.reader), self.reader.clone());
        let as_it_lies = |reader, file| Some(Self { reader, sector_size: 512, file });
        let name = match start.as_slice() {
            _ if start.starts_with(android::MAGIC) => return Ok(as_it_lies(android::open(packed)?, None)),
            _ if start.starts_with(qcow2::MAGIC) => {
                let file = self.file.take().filter(|(_, format)| *format == "raw");
                return Ok(as_it_lies(qcow2::open(packed)?, file.map(|(file, _)| (file, "qcow2"))));
            }
            [0x1f, 0x8b, 8, ..] => "gzip",
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => "xz",
            // pzstd starts with a frame to skip.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => "zstd",
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => "bzip2",
            _ => return Ok(None),
        };
        let damaged = |cause| {
            error!(Invalid, "its {name} data is damaged or cut short: {cause}").advice("copy it again")
        };
        let progress = output::progress("unpacking", packed.size());
        let input = BufReader::with_capacity(256 << 10, progress.wrap_read(Stream::new(packed)));
        let mut plain: Box<dyn Read> = match name {
            "gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            "xz" => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(input)),
            "bzip2" => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
            _ => {
                let mut decoder = zstd::Decoder::with_buffer(input).map_err(damaged)?;
                // As `zstd --long` may need.
                decoder.window_log_max(if usize::BITS == 32 { 30 } else { 31 }).map_err(damaged)?;
                Box::new(decoder)
            }
        };
        Self::of_file(scratch::copy(&mut plain, &damaged)?).map(Some)
    }

    /// A raw copy in a temporary file.
    pub fn copy(&self) -> Result<File> {
        let progress = output::progress("copying", self.reader.size());
        let damaged = |cause| error!(Invalid, "cannot read the image: {cause}");
        scratch::copy(&mut progress.wrap_read(Stream::new(self.reader.clone())), &damaged)
    }
}
