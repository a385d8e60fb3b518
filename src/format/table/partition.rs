//! What every kind of table yields.

use crate::error::Error;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Partition {
    pub number: u32,
    /// In bytes, as is `size`.
    pub start: u64,
    pub size: u64,
    /// PARTLABEL; empty on MBR.
    pub label: String,
    /// PARTUUID, in lower case.
    pub uuid: String,
    /// A GPT's type GUID, in the order in which it is written, and its attribute bits.
    pub kind: [u8; 16],
    pub attributes: u64,
}

/// Bytes to put on a disk. Each must be durable before the next is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// How to make a partition fill its disk. With no patches, it does so already.
pub struct Growth {
    pub patches: Vec<Patch>,
    pub size: u64,
}

pub fn wrong_sector_size(made_for: u64, actual: u64) -> Error {
    error!(Invalid, "the image was made for {made_for}-byte sectors, but the disk has {actual}-byte sectors")
        .advice(format!("build the image for {actual}-byte sectors"))
}
