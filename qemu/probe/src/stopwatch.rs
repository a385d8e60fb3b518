//! The root's init in the benchmark. It marks its start in the kernel's log, and becomes the probe.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::resource::{UsageWho, getrusage};
use rustix::mount::{MountFlags, mount};

fn main() -> io::Result<()> {
    // A process keeps its peak across an exec, so this is the initramfs's.
    let peak = getrusage(UsageWho::RUSAGE_SELF)?.max_rss();
    std::fs::write("/dev/kmsg", format!("<6>stopwatch: peak KiB {peak}\n"))?;
    for (path, fstype) in [("/dev", "devtmpfs"), ("/proc", "proc"), ("/sys", "sysfs")] {
        if std::fs::metadata(path)?.dev() == std::fs::metadata("/")?.dev() {
            mount(fstype, path, fstype, MountFlags::empty(), None)?;
        }
    }
    Err(Command::new("/sbin/probe").exec())
}
