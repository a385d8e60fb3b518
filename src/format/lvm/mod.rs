//! LVM2: physical volumes, the groups that their metadata describes, and linear logical volumes.

mod group;
mod physical;
mod section;
#[cfg(test)]
mod tests;

pub use group::{Extent, Group, LogicalVolume};
pub use physical::PhysicalVolume;
#[cfg(feature = "fuzz")]
pub use physical::checksum;

use crate::error::Result;

const SECTOR: u64 = 512;
const RESTORE: &str = "check the metadata with pvck, and restore it with vgcfgrestore";

/// An identifier with or without its dashes, in the form that lvm shows. Case matters in it.
fn checked_uuid(text: &str) -> Result<String> {
    let mut uuid = without_dashes(text);
    if uuid.len() != 32 || !uuid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#".contains(&byte)) {
        return Err(error!(Invalid, "`{text}` is not an LVM UUID"));
    }
    for dash in [6, 11, 16, 21, 26, 31] {
        uuid.insert(dash, '-');
    }
    Ok(uuid)
}

fn without_dashes(uuid: &str) -> String {
    uuid.chars().filter(|&c| c != '-').collect()
}
