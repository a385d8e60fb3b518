//! Running a program of the initramfs or the root, amid what it would find in a distribution's initramfs.

use rustix::fs::Mode;

use super::supervisor;
use crate::boot::root::stage;
use crate::error::{Context, Error, Result};
use crate::plan::{PROGRAM_DIRECTORIES, Tool, api_mount_points};
use crate::sys::process::{End, Program, Streams};

const DIRECTORIES: [(&str, u32); 6] = [
    ("/tmp", 0o1777),
    ("/root", 0o700),
    ("/etc", 0o755),
    ("/var", 0o755),
    ("/var/lock", 0o755),
    ("/run/cryptsetup", 0o700),
];

/// When a program is killed.
#[derive(Clone, Copy)]
pub enum Timeout {
    /// When its step has gone for too long without progress.
    OfStep,
    /// After so many seconds, or never.
    Fixed(Option<u32>),
}

/// `variables` add to the usual ones, or replace them.
pub fn run(
    tool: &Tool,
    arguments: &[&str],
    variables: &[String],
    timeout: Timeout,
    streams: Streams,
) -> Result<End> {
    furnish();
    let usual = [format!("PATH={}", PROGRAM_DIRECTORIES.join(":")), "HOME=/".into(), "TERM=linux".into()];
    let is_replaced =
        |usual: &String| variables.iter().any(|own| own.split('=').next() == usual.split('=').next());
    let environment: Vec<&str> =
        usual.iter().filter(|usual| !is_replaced(usual)).chain(variables).map(String::as_str).collect();
    let fixed = match timeout {
        Timeout::Fixed(seconds) => Some(supervisor::allow_wait(seconds)),
        Timeout::OfStep => {
            supervisor::allow_program();
            None
        }
    };
    let program = Program {
        arguments: &[&[tool.path.as_str()], arguments].concat(),
        environment: &environment,
        deadline: &|| fixed.unwrap_or_else(supervisor::step_deadline),
        root: tool.tree.map(stage::directory),
        shared_mounts: &api_mount_points(),
    };
    let is_interactive = matches!(streams, Streams::Interactive);
    let ended = program.run(streams);
    supervisor::progress();
    if is_interactive {
        // The end of its session has hung the terminal up.
        let _ = crate::sys::console::attach();
    }
    ended.context(format_args!("cannot run {tool}")).map_err(|error| {
        error.advice(match tool.tree {
            Some(_) => "check that its interpreter is in the root",
            None => "pack it with --add-program, which brings its libraries",
        })
    })
}

/// Runs a program that asks nothing, and must exit with 0 within the timeout of its step.
pub fn complete(tool: &Tool, arguments: &[&str]) -> Result<()> {
    check_success(tool, run(tool, arguments, &[], Timeout::OfStep, Streams::Unattended)?)
}

pub fn check_success(tool: &Tool, end: End) -> Result<()> {
    if end == End::Exited(0) { Ok(()) } else { Err(failure(tool, end)) }
}

pub fn failure(tool: &Tool, end: End) -> Error {
    error!(System, "{tool} {end}").advice("its own message, before this one, may say why")
}

/// Not at the start, since most boots run no program. What is there already stays as it is.
fn furnish() {
    for (path, mode) in DIRECTORIES {
        let mode = Mode::from_raw_mode(mode);
        let _ = rustix::fs::mkdir(path, mode).and_then(|()| rustix::fs::chmod(path, mode));
    }
    let _ = rustix::fs::symlink("/proc/mounts", "/etc/mtab");
}
