//! What must be there before anything else: the kernel's file systems and the console.

use crate::error::{Context, Result};
use crate::plan::{API_MOUNTS, ApiMount};
use crate::sys::{console, mount};

/// Every program counts on these, but devtmpfs has no links.
const DESCRIPTOR_LINKS: [(&str, &str); 4] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
];

pub fn mount_all() -> Result<()> {
    for ApiMount { path, fstype, flags, options } in API_MOUNTS {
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
