//! A stand-in init. It tells the rig what it was handed, runs the test's commands and powers off.
//! On a real system it runs as a service, and leaves the shutdown to systemd.
//!
//! It talks on a serial port of its own, so that no console message can cut into a report.

mod frame;
mod mappings;
mod sabotage;
mod sys;

use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::{self, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, mount_remount};
use rustix::system::{RebootCommand, reboot};
use rustix::termios::{OptionalActions, tcdrain, tcgetattr, tcsetattr};

const PORT: &str = if cfg!(target_arch = "x86_64") { "/dev/ttyS1" } else { "/dev/ttyS0" };

const FILES: [&str; 9] = [
    "/proc/uptime",
    "/proc/meminfo",
    "/proc/modules",
    "/proc/1/cmdline",
    "/proc/1/environ",
    "/proc/1/status",
    "/proc/self/mountinfo",
    "/run/slotinit/status.json",
    "/run/slotinit/log",
];

fn main() -> io::Result<()> {
    if std::env::args_os().next().is_some_and(|name| name == sabotage::NAME) {
        return sabotage::start_init_without_syncfs();
    }
    let is_init = process::id() == 1;
    if !is_init {
        Command::new("systemctl").args(["is-system-running", "--wait", "--quiet"]).status()?;
    }
    let facts = facts()?;
    let mut port = open_port()?;
    port.write_all(b"\n")?;
    frame::write(&mut port, "hello", b"")?;
    for (name, body) in facts {
        frame::write(&mut port, name, &body)?;
    }
    let ending = serve(&mut port)?;
    if is_init { shut_down(&ending) } else { Command::new("systemctl").arg(ending).status().map(drop) }
}

fn facts() -> io::Result<Vec<(&'static str, Vec<u8>)>> {
    let mut facts = Vec::from_iter(FILES.into_iter().filter_map(|path| Some((path, fs::read(path).ok()?))));
    for entry in fs::read_dir("/proc/1/fd")?.flatten() {
        // The listing itself takes a descriptor.
        if let Ok(target) = fs::read_link(entry.path())
            && target.as_os_str() != "/proc/1/fd"
        {
            facts.push(("fd", [entry.file_name().as_bytes(), target.as_os_str().as_bytes()].join(&b' ')));
        }
    }
    facts.extend(mappings::tables()?.into_iter().map(|table| ("dm", table.into_bytes())));
    Ok(facts)
}

fn open_port() -> io::Result<File> {
    let port = rustix::fs::open(PORT, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
    let mut settings = tcgetattr(&port)?;
    settings.make_raw();
    settings.set_speed(115_200)?;
    tcsetattr(&port, OptionalActions::Flush, &settings)?;
    Ok(port.into())
}

/// Runs commands until the rig asks for `poweroff` or `reboot`, and returns that word.
fn serve(port: &mut File) -> io::Result<String> {
    let mut requests = BufReader::new(port.try_clone()?);
    loop {
        frame::write(port, "next", b"")?;
        let (request, body) = frame::read(&mut requests)?;
        if request != "run" {
            tcdrain(&*port)?;
            return Ok(request);
        }
        let script = format!("exec 2>&1\n{}", String::from_utf8_lossy(&body));
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &script]).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").stdin(Stdio::null());
        let output = shell.output()?;
        let status = output.status.code().unwrap_or(255) as u8;
        frame::write(port, "ran", &[&[status][..], &output.stdout].concat())?;
    }
}

fn shut_down(ending: &str) -> io::Result<()> {
    rustix::fs::sync();
    for line in fs::read_to_string("/proc/self/mounts")?.lines().rev() {
        if let [source, path, ..] = line.split(' ').collect::<Vec<_>>()[..]
            && source.starts_with('/')
            && let Err(error) = mount_remount(path.replace("\\040", " "), MountFlags::RDONLY, "")
        {
            eprintln!("probe: {path} stays writable: {error}");
        }
    }
    Ok(reboot(if ending == "reboot" { RebootCommand::Restart } else { RebootCommand::PowerOff })?)
}
