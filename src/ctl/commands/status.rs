//! `slotctl status`, and the record of this boot that other commands read.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::Value;

use crate::ctl::host::output;
use crate::ctl::read::input;
use crate::error::Plain;
use crate::error::Result;

pub const FILE: &str = "/run/slotinit/status.json";

const EXAMPLES: &str = "\
Examples:
  slotctl status && rauc status mark-good
  slotctl status --json | jq -r .slot

Exits with 1 when the boot is degraded or its record cannot be read.";

/// Show how this device booted
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print the record as JSON
    #[arg(long)]
    json: bool,
    /// The record that the init left
    #[arg(long, value_name = "PATH", default_value = FILE)]
    file: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status = Status::read(&args.file)?;
    match args.json {
        true => output::print_json(&status.0)?,
        false => output::print(&status)?,
    }
    Ok(if status.list("degraded").is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The init and slotctl may come from different releases, so unknown fields are passed over.
pub struct Status(Value);

impl Status {
    pub fn read(path: &Path) -> Result<Self> {
        input::parse(path, Self::parse).map_err(|error| {
            error.or_advice("slotinit writes it at boot: run this on a device that it booted")
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let json = input::json_object(bytes)?;
        match json.get("version").and_then(Value::as_u64) {
            Some(version @ 2..) => {
                Err(error!(Unsupported, "it has version {version}, and this slotctl reads 1")
                    .advice("use a slotctl as new as the init"))
            }
            // A record that is silent on its health must not pass for a healthy one.
            Some(1) if json.get("degraded").is_some_and(Value::is_array) => Ok(Self(json)),
            _ => Err(error!(Invalid, "it is not a boot record: it lacks `version` or the `degraded` list")),
        }
    }

    pub fn text(&self, field: &str) -> Option<&str> {
        self.0.get(field)?.as_str()
    }

    pub fn device(&self, role: &str) -> Option<&str> {
        self.0.get("devices")?.get(role)?.as_str()
    }

    fn list(&self, field: &str) -> &[Value] {
        self.0.get(field).and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut row = |name: &str, value: &str| writeln!(f, "{:16}{}", Plain(name).to_string(), Plain(value));
        let shown = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let time = |of: &Value, field: &str| Some(of.get(field)?.as_f64()? / 1000.0);

        row("state", if self.list("degraded").is_empty() { "healthy" } else { "degraded" })?;
        self.list("degraded").iter().try_for_each(|reason| row("  because", &shown(reason)))?;
        for warning in self.list("warnings").iter().map(shown) {
            let names = ["warning"].into_iter().chain(std::iter::repeat(""));
            names.zip(warning.lines()).try_for_each(|(name, line)| row(name, line))?;
        }
        for field in ["layout", "slot", "bootname"] {
            row(field, self.text(field).unwrap_or("none"))?;
        }
        row("verified", if self.0.get("verified") == Some(&Value::Bool(true)) { "yes" } else { "no" })?;
        for (role, device) in self.0.get("devices").and_then(Value::as_object).into_iter().flatten() {
            row(&role.replace('_', " "), &shown(device))?;
        }
        if let Some((start, end)) = time(&self.0, "started_us").zip(time(&self.0, "finished_us")) {
            row("time", &format!("{:.1} ms, from {start:.1} ms after the kernel started", end - start))?;
        }
        for step in self.list("steps") {
            if let Some((name, took)) = step.get("name").zip(time(step, "us")) {
                row(&format!("{took:>9.1} ms"), &shown(name))?;
            }
        }
        Ok(())
    }
}
