//! Mounts.

use std::io;

use rustix::fs::StatVfsMountFlags;
use rustix::mount::{MountFlags, UnmountFlags};

pub fn mount(source: &str, target: &str, fstype: &str, flags: MountFlags, options: &str) -> io::Result<()> {
    let flags = sys_mount::MountFlags::from_bits_retain(flags.bits().into());
    sys_mount::Mount::builder().fstype(fstype).flags(flags).data(options).mount(source, target).map(drop)
}

/// Takes a mount and all below it out of the tree. The file system closes with its last user.
pub fn detach(target: &str) -> io::Result<()> {
    Ok(rustix::mount::unmount(target, UnmountFlags::DETACH)?)
}

/// For the whole file system, which writes all out and marks it clean.
pub fn make_read_only(target: &str) -> io::Result<()> {
    Ok(rustix::mount::mount_remount(target, MountFlags::RDONLY, "")?)
}

pub fn is_read_only(path: &str) -> bool {
    rustix::fs::statvfs(path).is_ok_and(|state| state.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// Whether `path` is on another file system than its parent.
pub fn is_mounted(path: &str) -> bool {
    let device = |path: &str| rustix::fs::stat(path).map(|state| state.st_dev).ok();
    device(path) != device(&format!("{path}/.."))
}
