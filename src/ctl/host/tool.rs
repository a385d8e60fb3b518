//! Running another project's program, whose failure must read as one of ours.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, Output, Stdio};

use crate::error::{Context, Result};

pub struct Tool {
    pub program: &'static str,
    /// Debian's.
    pub package: &'static str,
}

impl Tool {
    pub fn command(&self) -> Command {
        // A service's PATH, or a user's, may lack these.
        let path = std::env::var_os("PATH").unwrap_or_default();
        let places =
            std::env::split_paths(&path).chain(["/usr/sbin", "/sbin", "/usr/lib/systemd"].map(Into::into));
        let found = places.map(|place| place.join(self.program)).find(|path| path.is_file());
        Command::new(found.as_deref().unwrap_or(Path::new(self.program)))
    }

    /// Its stdout. Stdin stays ours, for a passphrase or a PIN.
    pub fn run(&self, command: &mut Command, doing: &str) -> Result<Vec<u8>> {
        self.judge(command.stdin(Stdio::inherit()).output(), doing)
    }

    /// The same for a run that the caller has made.
    pub fn judge(&self, run: io::Result<Output>, doing: &str) -> Result<Vec<u8>> {
        let Self { program, package } = self;
        let done = match run {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                return Err(error!(Missing, "cannot {doing}: there is no {program}")
                    .advice(format!("install it; Debian's package is {package}")));
            }
            other => other.context(format_args!("cannot run {program}"))?,
        };
        if done.status.success() {
            return Ok(done.stdout);
        }
        let said = String::from_utf8_lossy(&done.stderr);
        let lines = Vec::from_iter(said.lines().map(str::trim).filter(|line| !line.is_empty()));
        let error = error!(System, "cannot {doing}: {program} has failed ({})", done.status);
        let error =
            lines.iter().skip(lines.len().saturating_sub(8)).fold(error, |error, line| error.seen(*line));
        Err(error.advice("mend what it reports, and run this again"))
    }
}
