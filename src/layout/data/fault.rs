//! Whose fault it is that state cannot be kept: the data's, which no rollback cures, or the booted image's.
//! In doubt it is the image's, so that a broken update is never kept.

use std::rc::Rc;

use rustix::io::Errno;

use super::is_part_of_a_slot;
use crate::error::{Error, Kind, Reason};
use crate::format::superblock;
use crate::layout::Root;
use crate::settings::{Role, Settings, Slot};
use crate::volume::{Disks, Origin, Volume, slot};

/// Whether the kernel has found a file system corrupt. One that is too new for it gives `EINVAL`.
pub fn is_corruption(error: &Error) -> bool {
    matches!(error.reason(), Some(Reason::Os(Errno::UCLEAN | Errno::BADMSG)))
}

/// Whether a check might help with what the kernel has refused. ext4 gives `EINVAL` for much damage too.
pub fn may_be_damage(error: &Error) -> bool {
    is_corruption(error)
        || matches!(error.reason(), Some(Reason::Os(Errno::INVAL | Errno::IO) | Reason::ResetUnfinished))
}

/// For an error on the way to the data's mount.
pub fn is_of_the_volume(error: &Error) -> bool {
    is_of_the_files(error)
        || is_corruption(error)
        || matches!(
            error.reason(),
            Some(
                Reason::Os(Errno::IO | Errno::ACCESS | Errno::PERM)
                    | Reason::Unrepaired(_)
                    | Reason::Stalled
                    | Reason::ResetUnfinished
            )
        )
}

/// For an error in a step that reads the image as well. A lack of room is not one: the older image had enough.
pub fn is_of_the_files(error: &Error) -> bool {
    matches!(error.reason(), Some(Reason::BadData | Reason::NotChecked | Reason::Os(Errno::ROFS)))
}

/// Whether the error says that the data is not where the settings look for it.
pub fn is_absence(error: &Error) -> bool {
    error.kind() == Kind::Missing || error.reason() == Some(&Reason::NoFileSystem)
}

/// Whether any volume in sight but the `named` one could be the data. If so, the settings may name the wrong one.
pub fn may_be_elsewhere(disks: &Disks, settings: &Settings, root: &Root, named: Option<&Rc<Volume>>) -> bool {
    use superblock::Kind::{Btrfs, Ext4, F2fs, Luks, Lvm, Ubifs, Xfs};
    let Ok(home) = disks.holding(&root.volume) else { return true };
    let all = || disks.0.iter().flat_map(|disk| &disk.volumes);
    let is_opened = |volume: &Volume| {
        let mut inner = all().filter(|it| matches!(it.origin, Origin::Luks { .. } | Origin::Logical { .. }));
        inner.any(|it| it.parents().iter().any(|parent| parent.path == volume.path))
    };
    let boots = Slot::BOTH.map(|slot| slot::part(home, settings, slot, Role::Boot).ok());
    all().any(|volume| {
        [Ext4, F2fs, Btrfs, Xfs, Ubifs, Luks, Lvm].into_iter().any(|kind| volume.holds(kind))
            && !is_opened(volume)
            && !boots.iter().flatten().chain(named).any(|known| Rc::ptr_eq(known, volume))
            && !is_part_of_a_slot(home, settings, root, volume)
    })
}
