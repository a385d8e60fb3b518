//! The kernel's file systems, which the init mounts first and the real system inherits.

use super::{MountFlags, is_within};

pub struct ApiMount {
    pub path: &'static str,
    pub fstype: &'static str,
    pub flags: MountFlags,
    pub options: &'static str,
}

const NO_PROGRAMS: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

/// With systemd's options: it keeps whatever it finds mounted.
pub const API_MOUNTS: [ApiMount; 4] = [
    ApiMount {
        path: "/dev",
        fstype: "devtmpfs",
        flags: MountFlags::NOSUID.union(MountFlags::STRICTATIME),
        options: "mode=0755",
    },
    ApiMount { path: "/proc", fstype: "proc", flags: NO_PROGRAMS, options: "" },
    ApiMount { path: "/sys", fstype: "sysfs", flags: NO_PROGRAMS, options: "" },
    ApiMount {
        path: "/run",
        fstype: "tmpfs",
        flags: MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::STRICTATIME),
        options: "mode=0755,size=20%,nr_inodes=800k",
    },
];

pub fn api_mount_points() -> [&'static str; 4] {
    API_MOUNTS.map(|mount| mount.path)
}

/// The one that hides whatever an image or an archive has at `path`.
pub fn api_mount_over(path: &str) -> Option<&'static str> {
    api_mount_points().into_iter().find(|top| is_within(path, top))
}
