//! Making a directory of the data as hard to pass as the directories that guard its files in the root.

use std::io;

use rustix::fs::{self, Gid, Mode};

use super::stage::Staging;
use crate::error::{Context, Result};
use crate::plan::Place;
use crate::sys::directory::Directory;

const ADVICE: &str = "give its bind a source inside another directory";
const ACL: &str = "system.posix_acl_access";

/// The group of a directory, and the bits of its mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Access {
    group: u32,
    mode: u32,
}

/// It only ever takes access away, and writes nothing where there is none to take.
pub fn restrict(staging: &mut Staging, at: &Place, like: &[Place], is_bound: bool) -> Result<()> {
    let directory = staging.make(at)?;
    let present = Access::of(&directory).context(at)?;
    let mut wanted = present;
    for place in like {
        let Ok(Some(guard)) = staging.open(place) else { continue };
        let guard_access = Access::of(&guard).context(place)?.without_acl(&guard);
        let narrowed = wanted.behind(guard_access);
        let owner = |directory: &Directory| fs::fstat(directory).map_or(0, |state| state.st_uid);
        // That would shut the guard's owner out at the directory's own path.
        if is_bound && narrowed != wanted && ![0, owner(&directory)].contains(&owner(&guard)) {
            log::warn!("{at} is open to users whom {place} keeps out: {ADVICE}");
            continue;
        }
        if is_bound && guard_access.mode & 0o001 == 0 && ![0, owner(&guard)].contains(&owner(&directory)) {
            log::warn!("{at} is open to its owner, whom {place} may keep out: {ADVICE}");
        }
        wanted = narrowed;
    }
    if wanted == present {
        return Ok(());
    }
    log::info!("giving {at} mode {:o}, since its files are not for everyone", wanted.mode);
    let change = || {
        // In this order, the next boot finishes what a power cut leaves.
        fs::fchown(&directory, None, Some(Gid::from_raw(wanted.group)))?;
        fs::fchmod(&directory, Mode::from_raw_mode(wanted.mode))
    };
    change().context(format_args!("cannot set the group and mode of {at}"))
}

impl Access {
    fn of(directory: &Directory) -> io::Result<Self> {
        let state = fs::fstat(directory)?;
        Ok(Self { group: state.st_gid, mode: state.st_mode & 0o7777 })
    }

    /// An ACL may shut out anyone but the owner.
    fn without_acl(self, directory: &Directory) -> Self {
        let has_acl = fs::fgetxattr(directory, ACL, &mut [0_u8; 0]).is_ok();
        if has_acl { Self { mode: self.mode & !0o077, ..self } } else { self }
    }

    /// With no more for anyone but the owner than `guard` has.
    fn behind(self, guard: Self) -> Self {
        let bits = |access: Self| (access.mode >> 3 & 0o7, access.mode & 0o7);
        // Writing to a guard has nothing to do with passing it.
        let passing = |bits: u32| if bits & 0o1 == 0 { 0 } else { bits | 0o2 };
        let ((own_group, own_others), (group, others)) = (bits(self), bits(guard));
        let (group, others) = (passing(group), passing(others));
        // A group that has no rights of its own can give way to the guard's.
        let takes_group =
            self.group == guard.group || own_group == own_others && own_group & group != own_others & others;
        let (id, group, others) = if takes_group {
            (guard.group, group, others)
        } else {
            (self.group, group & others, group & others)
        };
        Self { group: id, mode: self.mode & !0o077 | (own_group & group) << 3 | own_others & others }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_passes_who_could_not_pass_the_guard() {
        let allows = |access: Access, groups: &[u32], bit: u32| {
            access.mode >> if groups.contains(&access.group) { 3 } else { 0 } & bit != 0
        };
        let all = || (0..0o100).flat_map(|bits| [0, 5].map(|group| Access { group, mode: 0o700 | bits }));
        for (own, guard) in all().flat_map(|own| all().map(move |guard| (own, guard))) {
            let result = own.behind(guard);
            assert_eq!(result.behind(guard), result, "a steady boot would write");
            for groups in [&[][..], &[0], &[5], &[0, 5]] {
                for bit in [1, 4] {
                    let is_due =
                        allows(own, groups, bit) && allows(guard, groups, bit) && allows(guard, groups, 1);
                    assert!(is_due || !allows(result, groups, bit), "{own:?} behind {guard:?} is {result:?}");
                }
            }
        }
    }

    #[test]
    fn the_usual_guards_are_copied() {
        let open = Access { group: 0, mode: 0o755 };
        for guard in [
            open,
            Access { group: 0, mode: 0o700 },
            Access { group: 5, mode: 0o750 },
            Access { group: 0, mode: 0o711 },
        ] {
            assert_eq!(open.behind(guard), guard);
        }
        assert_eq!(open.behind(Access { group: 5, mode: 0o1777 }), open);
    }
}
