//! The device mapper, through /dev/mapper/control.

use std::fs::File;
use std::io;

use nix::request_code_readwrite;

/// Of `struct dm_ioctl`, which is laid out alike on every architecture.
const HEADER_SIZE: usize = 312;
/// Of `struct dm_target_spec`.
const TARGET_SIZE: usize = 40;
const NAME_SIZE: usize = 128;
const READ_ONLY: u32 = 1;
/// A file system on top need not be frozen for a table that only gets longer.
const SKIP_FREEZE: u32 = 1 << 10;

#[derive(Clone, Copy)]
enum Command {
    Create = 3,
    Remove = 4,
    Resume = 6,
    Load = 9,
}

pub struct Control(File);

#[derive(Default)]
struct Request<'a> {
    name: &'a str,
    uuid: &'a str,
    flags: u32,
    target_count: u32,
    targets: Vec<u8>,
}

impl Control {
    pub fn open() -> io::Result<Self> {
        File::options().read(true).write(true).open("/dev/mapper/control").map(Self)
    }

    /// Gives the new device's major and minor number.
    pub fn create(&self, name: &str, uuid: &str) -> io::Result<(u32, u32)> {
        let number = self.send(Command::Create, &Request { name, uuid, ..Request::default() })?;
        Ok((rustix::fs::major(number), rustix::fs::minor(number)))
    }

    /// Makes `segments`, each a size in bytes and its parameters, the device's live table.
    pub fn load(
        &self,
        name: &str,
        target: &str,
        segments: &[(u64, String)],
        read_only: bool,
    ) -> io::Result<()> {
        let flags = if read_only { READ_ONLY } else { 0 };
        let (target_count, targets) = (segments.len() as u32, encode_targets(target, segments));
        self.send(Command::Load, &Request { name, flags, target_count, targets, ..Request::default() })?;
        self.send(Command::Resume, &Request { name, flags: SKIP_FREEZE, ..Request::default() }).map(drop)
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        self.send(Command::Remove, &Request { name, ..Request::default() }).map(drop)
    }

    fn send(&self, command: Command, request: &Request) -> io::Result<u64> {
        let mut message = request.encode()?;
        let code = request_code_readwrite!(0xfd, command as u8, HEADER_SIZE);
        // SAFETY: the kernel reads and writes at most the size in the header, which is the buffer's.
        unsafe { super::ioctl(&self.0, code, message.as_mut_ptr()) }?;
        Ok(message.get(40..).and_then(<[u8]>::first_chunk).map_or(0, |number| u64::from_ne_bytes(*number)))
    }
}

impl Request<'_> {
    fn encode(&self) -> io::Result<Vec<u8>> {
        if self.name.len() >= NAME_SIZE || self.uuid.len() > NAME_SIZE {
            return Err(rustix::io::Errno::NAMETOOLONG.into());
        }
        let size = (HEADER_SIZE + self.targets.len()) as u32;
        // The interface's version, the two sizes, the targets, the open count and the flags.
        let words = [4, 0, 0, size, HEADER_SIZE as u32, self.target_count, 0, self.flags];
        let mut message: Vec<u8> = words.into_iter().flat_map(u32::to_ne_bytes).collect();
        for (offset, field) in
            [(48, self.name.as_bytes()), (48 + NAME_SIZE, self.uuid.as_bytes()), (HEADER_SIZE, &self.targets)]
        {
            message.resize(offset, 0);
            message.extend(field);
        }
        Ok(message)
    }
}

fn encode_targets(target: &str, segments: &[(u64, String)]) -> Vec<u8> {
    let mut encoded = Vec::new();
    let mut start: u64 = 0;
    for (size, parameters) in segments {
        let (begin, sectors) = (encoded.len(), size / 512);
        let length = (TARGET_SIZE + parameters.len() + 1).next_multiple_of(8);
        encoded.extend([start, sectors].into_iter().flat_map(u64::to_ne_bytes));
        // No status, then the distance to the next target.
        encoded.extend([0, length as u32].into_iter().flat_map(u32::to_ne_bytes));
        encoded.extend(target.bytes());
        encoded.resize(begin + TARGET_SIZE, 0);
        encoded.extend(parameters.bytes());
        encoded.resize(begin + length, 0);
        start += sectors;
    }
    encoded
}
