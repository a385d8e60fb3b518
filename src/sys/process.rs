//! Running other projects' programs, and becoming the real init.

use std::ffi::{CStr, CString, c_char};
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use nix::libc;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::MountFlags;
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, PidfdFlags, Signal, WaitOptions};
use rustix::stdio;

use super::clock::Deadline;

pub struct Program<'a> {
    /// The program's path comes first.
    pub arguments: &'a [&'a str],
    pub environment: &'a [&'a str],
    /// Asked again whenever it has passed, since it may have moved.
    pub deadline: &'a dyn Fn() -> Deadline,
    /// A directory to run it in as `/`. Whatever is mounted there for it, or by it, ends with it.
    pub root: Option<&'a str>,
    /// Our mounts that it sees in that directory too.
    pub shared_mounts: &'a [&'a str],
}

/// The paths for entering a root, made beforehand because the child of a fork may not allocate.
struct Chroot {
    top: CString,
    /// Each of ours, and its place in the root.
    shared: Vec<(CString, CString)>,
    scratch: CString,
}

pub enum Streams<'a> {
    /// No input, and output to the console.
    Unattended,
    /// The console as its controlling terminal.
    Interactive,
    /// Output to a buffer that never grows, so that no copy of a key is left behind.
    #[cfg_attr(not(feature = "luks"), expect(dead_code))]
    Captured(&'a mut Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exited(i32),
    Killed(i32),
    TimedOut,
}

impl std::fmt::Display for End {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Exited(code) => write!(f, "exited with {code}"),
            Self::Killed(signal) => write!(f, "was killed by signal {signal}"),
            Self::TimedOut => f.write_str("ran out of time"),
        }
    }
}

/// Replaces this process, or says why not.
pub fn exec(path: &CStr, arguments: &[&CStr], environment: &[&CStr]) -> io::Error {
    let Err(cause) = nix::unistd::execve(path, arguments, environment);
    cause.into()
}

/// Makes a copy of this process, and gives the original its id. It refuses once there is another thread.
pub fn fork_alone() -> io::Result<Option<Pid>> {
    if std::fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("this process has started a thread"));
    }
    // SAFETY: there is no other thread to hold a lock or to start one, so the copy may go on as the original does.
    Ok(Pid::from_raw(nix::errno::Errno::result(unsafe { libc::fork() })?))
}

/// Ends this process at once.
pub fn exit() -> ! {
    // SAFETY: it runs nothing more of this program.
    unsafe { libc::_exit(0) }
}

/// Waits for a child that is ending, but not for one that is stuck in the kernel.
pub fn await_end(child: Pid, deadline: Deadline) {
    if let Ok(ended) = rustix::process::pidfd_open(child, PidfdFlags::empty()) {
        let _ = super::wait_readable(&[&ended], deadline.left());
    }
}

impl Chroot {
    fn new(top: &str, shared_mounts: &[&str]) -> io::Result<Self> {
        let inside = |path: &str| CString::new(format!("{top}{path}"));
        let mut shared = Vec::new();
        for &path in shared_mounts {
            shared.push((CString::new(path)?, inside(path)?));
        }
        Ok(Self { top: inside("")?, shared, scratch: inside("/tmp")? })
    }

    fn enter(&self) -> rustix::io::Result<()> {
        // SAFETY: it takes no pointer, and leaves the descriptors alone.
        if unsafe { libc::unshare(libc::CLONE_NEWNS) } != 0 {
            return Err(Errno::from_raw_os_error(nix::errno::Errno::last_raw()));
        }
        // A root that lacks one of these directories may have programs that need none.
        for (ours, inside) in &self.shared {
            let _ = rustix::mount::mount_bind_recursive(ours.as_c_str(), inside.as_c_str());
        }
        let _ = rustix::mount::mount(c"tmpfs", self.scratch.as_c_str(), c"tmpfs", MountFlags::empty(), None);
        rustix::process::chroot(self.top.as_c_str())?;
        rustix::process::chdir(c"/")
    }
}

impl Program<'_> {
    /// Whatever the program has started ends with it: nothing may hold on to the initramfs.
    pub fn run(&self, streams: Streams) -> io::Result<End> {
        let (output, output_inlet) = pipe_with(PipeFlags::CLOEXEC)?;
        let child = self.spawn(&streams, &output_inlet)?;
        let captured = if let Streams::Captured(buffer) = streams { Some(buffer) } else { None };
        let in_time = self.watch(child, &output, captured);
        let _ = rustix::process::kill_process_group(child, Signal::KILL);
        end_daemons();
        // One that is stuck in the kernel would never end, so only the real init can wait for it.
        if !in_time? {
            return Ok(End::TimedOut);
        }
        let status = rustix::process::waitpid(Some(child), WaitOptions::empty())?.map(|(_, status)| status);
        let signal = status.and_then(|status| status.terminating_signal()).unwrap_or_default();
        Ok(status.and_then(|status| status.exit_status()).map_or(End::Killed(signal), End::Exited))
    }

    fn spawn(&self, streams: &Streams, output: &OwnedFd) -> io::Result<Pid> {
        let terminated =
            |words: &[&str]| words.iter().map(|&word| CString::new(word)).collect::<Result<Vec<_>, _>>();
        let pointers =
            |words: &[CString]| words.iter().map(|word| word.as_ptr()).chain([std::ptr::null()]).collect();
        let (arguments, environment) = (terminated(self.arguments)?, terminated(self.environment)?);
        let (argv, envp): (Vec<*const c_char>, Vec<*const c_char>) =
            (pointers(&arguments), pointers(&environment));
        let root = self.root.map(|top| Chroot::new(top, self.shared_mounts)).transpose()?;
        let null = rustix::fs::open(c"/dev/null", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
        let (verdict, verdict_inlet) = pipe_with(PipeFlags::CLOEXEC)?;

        // SAFETY: other threads may hold locks, so the child makes only system calls until it execs.
        let Some(child) = Pid::from_raw(nix::errno::Errno::result(unsafe { libc::fork() })?) else {
            let _ = rustix::process::setsid();
            let _ = match streams {
                Streams::Unattended => stdio::dup2_stdin(&null),
                Streams::Interactive => rustix::process::ioctl_tiocsctty(stdio::stdin()),
                Streams::Captured(_) => stdio::dup2_stdout(output),
            };
            let errno = root.as_ref().map_or(Ok(()), Chroot::enter).map_or_else(Errno::raw_os_error, |()| {
                // SAFETY: both lists end with a null pointer, and their strings are alive.
                unsafe { libc::execve(*argv.as_ptr(), argv.as_ptr(), envp.as_ptr()) };
                nix::errno::Errno::last_raw()
            });
            let _ = rustix::io::write(&verdict_inlet, &errno.to_ne_bytes());
            // SAFETY: it ends the child without running anything of the parent's.
            unsafe { libc::_exit(127) }
        };
        drop(verdict_inlet);
        let mut errno = [0; 4];
        match rustix::io::read(&verdict, &mut errno)? {
            0 => Ok(child),
            _ => {
                rustix::process::waitpid(Some(child), WaitOptions::empty())?;
                Err(io::Error::from_raw_os_error(i32::from_ne_bytes(errno)))
            }
        }
    }

    /// Collects output until the child ends, and says whether that was in time.
    fn watch(&self, child: Pid, output: &OwnedFd, mut captured: Option<&mut Vec<u8>>) -> io::Result<bool> {
        let ended = rustix::process::pidfd_open(child, PidfdFlags::empty())?;
        let is_ready = |source: &dyn AsFd| super::wait_readable(&[source], Some(std::time::Duration::ZERO));
        while super::wait_readable(&[&ended, output], (self.deadline)().left())?
            || !(self.deadline)().has_passed()
        {
            let has_ended = is_ready(&ended)?;
            match captured.as_deref_mut().filter(|_| is_ready(output).unwrap_or(false)) {
                Some(buffer) if buffer.len() == buffer.capacity() => {
                    return Err(io::ErrorKind::FileTooLarge.into());
                }
                Some(buffer) => drop(rustix::io::read(output, rustix::buffer::spare_capacity(buffer))?),
                None if has_ended => return Ok(true),
                None => {}
            }
        }
        Ok(false)
    }
}

/// Only a program of ours can have started a session. The kernel's threads and the device server share PID 1's.
fn end_daemons() {
    // SAFETY: it takes no pointer.
    let session = |pid| unsafe { libc::getsid(pid) };
    let everyone = if rustix::process::getpid().is_init() { super::names("/proc") } else { Vec::new() };
    for pid in everyone.iter().filter_map(|name| name.parse().ok()) {
        if let Some(daemon) = Pid::from_raw(pid).filter(|_| session(pid) != session(1)) {
            let _ = rustix::process::kill_process(daemon, Signal::KILL);
            await_end(daemon, Deadline::after(1));
        }
    }
}

/// Reaps the children that have ended, so that the real init inherits none.
pub fn reap() {
    while let Ok(Some(_)) = rustix::process::wait(WaitOptions::NOHANG) {}
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_process_with_threads_is_not_forked() {
        let forked = std::thread::spawn(super::fork_alone).join().unwrap();
        assert_eq!(forked.unwrap_err().to_string(), "this process has started a thread");
    }
}
