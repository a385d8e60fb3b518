//! Running a packed program, amid what it would find in a distribution's initramfs.

use std::io;

use rustix::fs::Mode;

use super::supervisor;
use crate::plan::PROGRAM_DIRECTORIES;
use crate::sys::process::{End, Program, Streams};

const DIRECTORIES: [(&str, u32); 6] = [
    ("/tmp", 0o1777),
    ("/root", 0o700),
    ("/etc", 0o755),
    ("/var", 0o755),
    ("/var/lock", 0o755),
    ("/run/cryptsetup", 0o700),
];

/// `limit` is in seconds, if there is one. `variables` add to the usual ones, or replace them.
pub fn run(
    arguments: &[&str],
    variables: &[String],
    limit: Option<u32>,
    streams: Streams,
) -> io::Result<End> {
    furnish();
    let usual = [format!("PATH={}", PROGRAM_DIRECTORIES.join(":")), "HOME=/".into(), "TERM=linux".into()];
    let is_replaced =
        |usual: &String| variables.iter().any(|own| own.split('=').next() == usual.split('=').next());
    let environment: Vec<&str> =
        usual.iter().filter(|usual| !is_replaced(usual)).chain(variables).map(String::as_str).collect();
    Program { arguments, environment: &environment, deadline: supervisor::allow_wait(limit) }.run(streams)
}

/// Not at the start, since most boots run no program. What is there already stays as it is.
fn furnish() {
    for (path, mode) in DIRECTORIES {
        let mode = Mode::from_raw_mode(mode);
        let _ = rustix::fs::mkdir(path, mode).and_then(|()| rustix::fs::chmod(path, mode));
    }
    let _ = rustix::fs::symlink("/proc/mounts", "/etc/mtab");
}
