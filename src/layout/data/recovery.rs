//! What to tell the owner of a data volume that is neither usable nor blank.

use crate::error::Error;
use crate::format::remains::{self, Owner, Remains};
use crate::format::superblock::Kind;
use crate::volume::Volume;

pub fn not_blank(volume: &Volume) -> Error {
    let error = error!(Invalid, "{} holds no file system that we know, and is not blank", volume.name());
    let wipe = format!("if it holds nothing of value, wipe it: {}", wipe_command(volume));
    match remains::find(&volume.reader) {
        Ok(Some(Remains { owner, offset })) => {
            let (name, cure) = name_and_cure(owner);
            error
                .seen(format!("a part of {name} lies at byte {offset}"))
                .advice(format!("{cure}; or, {wipe}"))
        }
        _ => error.advice(format!("name its type with data_fstype; or, {wipe}")),
    }
}

fn name_and_cure(owner: Owner) -> (&'static str, &'static str) {
    let Owner::Volume(kind) = owner else { return ("a GPT", "recover it with gdisk") };
    let cure = match kind {
        Kind::Ext4 => "recover it with e2fsck -b",
        Kind::Btrfs => "recover it with btrfs rescue super-recover",
        Kind::Xfs => "recover it with xfs_repair",
        Kind::F2fs => "recover it with fsck.f2fs",
        Kind::Luks => "recover it with cryptsetup repair",
        Kind::Lvm => "recover it with pvck --repair",
        _ => "copy it, and recover what you can from the copy",
    };
    (kind.name(), cure)
}

/// All of it, since copies lie throughout: wipefs would leave them. With its exact size dd ends in success.
fn wipe_command(volume: &Volume) -> String {
    let (path, size) = (&volume.path, volume.reader.size());
    if path.starts_with("/dev/ubi") {
        return format!("ubiupdatevol -t {}", path.replace("/dev/ubiblock", "/dev/ubi"));
    }
    let shift = size.trailing_zeros().min(20);
    format!("dd if=/dev/zero of={path} bs={} count={} conv=fsync", 1 << shift, size >> shift)
}
