//! What must be there before anything else: the kernel's file systems and the console.

use crate::error::{Context, Result};
use crate::plan::MountFlags;
use crate::sys::{console, mount};

const NO_PROGRAMS: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

/// With systemd's options: it keeps whatever it finds mounted.
pub const API_MOUNTS: [(&str, &str, MountFlags, &str); 4] = [
    ("/dev", "devtmpfs", MountFlags::NOSUID.union(MountFlags::STRICTATIME), "mode=0755"),
    ("/proc", "proc", NO_PROGRAMS, ""),
    ("/sys", "sysfs", NO_PROGRAMS, ""),
    (
        "/run",
        "tmpfs",
        MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::STRICTATIME),
        "mode=0755,size=20%,nr_inodes=800k",
    ),
];

/// Every program counts on these, but devtmpfs has no links.
const DESCRIPTOR_LINKS: [(&str, &str); 4] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
];

pub fn mount_all() -> Result<()> {
    for (path, fstype, flags, options) in API_MOUNTS {
        // They are there already when a debug shell has us start again.
        if !mount::is_mounted(path) {
            let _ = std::fs::create_dir(path);
            let mounted = mount::mount(fstype, path, fstype, flags, options)
                .context(format_args!("cannot mount {path}"));
            mounted.map_err(|error| error.advice(format!("build the kernel with {fstype}")))?;
        }
        if path == "/dev" {
            console::attach().context("cannot open the console")?;
        }
    }
    for (link, target) in DESCRIPTOR_LINKS {
        let _ = rustix::fs::symlink(target, link);
    }
    std::fs::create_dir_all("/run/slotinit").context("cannot make /run/slotinit")
}
