//! Extending a volume to the end of its disk, one layer at a time from the outside in.

use super::stack::{Origin, Volume};
use crate::error::Result;
use crate::plan::Action;

/// Appends the actions that extend `volume`, and gives its size after them. A layer that is full
/// size adds none, so growth that was cut short goes on where it stopped.
pub fn plan(volume: &Volume, actions: &mut Vec<Action>) -> Result<u64> {
    let current = volume.reader.size();
    let extend = |size| Action::Extend { name: volume.name().into(), size };
    match &volume.origin {
        Origin::Disk
        | Origin::Logical { .. }
        | Origin::Flash { .. }
        | Origin::Luks { elastic: false, .. } => Ok(current),
        Origin::Luks { parent, .. } => {
            let gain = plan(parent, actions)? - parent.reader.size();
            let size = current + gain - gain % u64::from(volume.sector_size);
            actions.extend((size > current).then(|| extend(size)));
            Ok(size)
        }
        Origin::Partition { parent, entry } => {
            let room = plan(parent, actions)?;
            let Ok(Some(table)) = &parent.table else {
                return Ok(current);
            };
            let growth =
                table.grow(&parent.reader, room, entry).map_err(|error| error.about(parent.name()))?;
            if !growth.patches.is_empty() {
                actions.push(Action::Patch { device: parent.path.clone(), patches: growth.patches });
            }
            if growth.size > entry.size {
                actions.push(match parent.origin {
                    Origin::Disk => volume.kernel_partition(parent, entry, growth.size),
                    _ => extend(growth.size),
                });
            }
            Ok(growth.size.max(current))
        }
    }
}

/// Whether another partition lies between this one and room that is worth having at the end of its disk.
pub fn is_hemmed_in(volume: &Volume) -> bool {
    const WORTH_HAVING: u64 = 16 << 20;
    match &volume.origin {
        Origin::Luks { parent, .. } => is_hemmed_in(parent),
        Origin::Partition { parent, entry } => {
            let Ok(Some(table)) = &parent.table else { return false };
            let last = table.partitions.iter().max_by_key(|other| other.start);
            last.is_some_and(|last| {
                last.start > entry.start
                    && parent.reader.size().saturating_sub(last.start + last.size) >= WORTH_HAVING
            })
        }
        _ => false,
    }
}
