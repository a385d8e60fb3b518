//! Running a program that is held at each of its writes.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use nix::libc;
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

pub struct Ending {
    pub status: ExitStatus,
    /// False where the kernel forbids tracing, so that the program has run freely.
    pub was_held: bool,
}

/// Calls `at_write` before and after each call that may write to a file or a disk. The program's output must
/// not go to a pipe, which nobody would be reading.
pub fn run(command: &mut Command, at_write: &mut dyn FnMut() -> io::Result<()>) -> io::Result<Ending> {
    // SAFETY: between fork and exec this makes one system call, and touches no memory.
    unsafe { command.pre_exec(|| ptrace::traceme().or(Ok(()))) };
    let (pid, mut was_held, mut outcome) = (Pid::from_raw(command.spawn()?.id() as i32), false, Ok(()));
    let status = loop {
        let signal = match waitpid(pid, None)? {
            WaitStatus::Exited(_, code) => break code << 8,
            WaitStatus::Signaled(_, signal, _) => break signal as i32,
            // It has started a new program.
            WaitStatus::Stopped(_, Signal::SIGTRAP) => {
                ptrace::setoptions(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD)?;
                was_held = true;
                None
            }
            WaitStatus::Stopped(_, signal) => Some(signal),
            _ if is_writing(pid) => {
                outcome = outcome.and(at_write());
                None
            }
            _ => None,
        };
        // It may have been killed meanwhile, which the next wait tells.
        let _ = ptrace::syscall(pid, signal);
    };
    outcome.map(|()| Ending { status: ExitStatus::from_raw(status), was_held })
}

/// The file has the call's number, then its arguments in hex.
fn is_writing(pid: Pid) -> bool {
    let call = super::attribute(&format!("/proc/{pid}/syscall"));
    let mut words = call.split(' ');
    match words.next().and_then(|number| number.parse().ok()) {
        Some(libc::SYS_io_submit | libc::SYS_pwrite64 | libc::SYS_pwritev) => true,
        Some(libc::SYS_write) => !matches!(words.next(), Some("0x1" | "0x2")),
        _ => false,
    }
}
