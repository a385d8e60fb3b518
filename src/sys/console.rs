//! /dev/console, as descriptors 0, 1 and 2.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};

use rustix::fs::{Mode, OFlags};
use rustix::stdio;

/// Opens the console as the standard descriptors; /dev/null on a machine that has none.
pub fn attach() -> io::Result<()> {
    let open = |path| rustix::fs::open(path, OFlags::RDWR | OFlags::NOCTTY, Mode::empty());
    let console = open(c"/dev/console").or_else(|_| open(c"/dev/null"))?;
    stdio::dup2_stdin(&console)?;
    stdio::dup2_stdout(&console)?;
    stdio::dup2_stderr(&console)?;
    if console.as_raw_fd() <= 2 {
        // It is one of the three itself, because they were closed.
        let _ = console.into_raw_fd();
    }
    Ok(())
}

/// There is nowhere left to report a failure of this.
pub fn print(text: &str) {
    write(stdio::stdout(), text);
}

/// For a process whose output may be a key.
pub fn print_error(text: &str) {
    write(stdio::stderr(), text);
}

fn write(stream: BorrowedFd, text: &str) {
    let mut rest = text.as_bytes();
    while let Ok(written @ 1..) = rustix::io::write(stream, rest) {
        rest = rest.get(written..).unwrap_or_default();
    }
}

/// Waits until all that was printed has left a serial port, which a reset would cut short.
pub fn drain() {
    let _ = nix::sys::termios::tcdrain(stdio::stdout());
}

pub fn is_terminal() -> bool {
    nix::sys::termios::tcgetattr(stdio::stdin()).is_ok()
}

/// Reads a line without echo into `line`, up to its capacity. `TimedOut` at the deadline.
#[cfg(feature = "luks")]
pub fn read_secret(prompt: &str, line: &mut Vec<u8>, deadline: super::clock::Deadline) -> io::Result<()> {
    use nix::sys::termios::{LocalFlags, SetArg, tcgetattr, tcsetattr};

    let input = stdio::stdin();
    let normal = tcgetattr(input)?;
    let mut silent = normal.clone();
    silent.local_flags.remove(LocalFlags::ECHO);
    tcsetattr(input, SetArg::TCSANOW, &silent)?;
    print(prompt);
    let outcome = super::wait_readable(&[&input], deadline.left()).and_then(|is_ready| match is_ready {
        true => Ok(rustix::io::read(input, rustix::buffer::spare_capacity(line)).map(drop)?),
        false => Err(io::ErrorKind::TimedOut.into()),
    });
    line.pop_if(|last| *last == b'\n');
    print("\n");
    // Half a passphrase must not reach whatever reads the console next.
    tcsetattr(input, if outcome.is_ok() { SetArg::TCSANOW } else { SetArg::TCSAFLUSH }, &normal)?;
    outcome
}
