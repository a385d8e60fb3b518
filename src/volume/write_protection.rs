//! Guarding the boot disk's partition table against every write, where that disk is an eMMC.

use super::disk::Disk;
use super::stack::Origin;
use crate::plan::{Action, Step, StepKind};

/// What the Raspberry Pi's layout leaves before its first partition.
const SIZE: u32 = 8 << 20;

pub fn plan(disk: &Disk) -> Step {
    let (name, why) = (format!("write-protect the table of {}", disk.name()), "write_protect = yes");
    let whole = disk.volumes.iter().filter(|volume| matches!(volume.origin, Origin::Disk));
    let partitions = whole.flat_map(|disk| disk.table.iter().flatten()).flat_map(|table| &table.partitions);
    let first_used = partitions.map(|partition| partition.start).min().unwrap_or(0);
    let action = if first_used < SIZE.into() {
        let error = error!(Invalid, "the first 8 MiB hold more than the table, from byte {first_used}");
        Action::Refuse(error.advice("start the first partition at 8 MiB or later"))
    } else {
        Action::WriteProtect { disk: disk.name().into(), size: SIZE }
    };
    Step::new(StepKind::WriteProtect, name, why, vec![action])
}
