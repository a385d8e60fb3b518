//! A scratch directory to run `slotctl` in.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};

pub struct Desk(tempfile::TempDir);

impl Desk {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and the directories that lead to it. Scripts and ELF files are executable.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let (path, contents) = (self.path(name), contents.as_ref());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        let runs = contents.starts_with(b"#!") || contents.starts_with(b"\x7fELF");
        fs::set_permissions(path, fs::Permissions::from_mode(if runs { 0o755 } else { 0o644 })).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// `slotctl` with the words of `line` as its arguments, ready to run in this directory.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_slotctl"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).env_remove("SOURCE_DATE_EPOCH");
        command
    }

    /// The stdout of a run that must succeed.
    #[track_caller]
    pub fn succeeds(&self, line: &str) -> String {
        finish(&mut self.command(line), 0).stdout
    }

    /// The stderr of a run that must exit with 1.
    #[track_caller]
    pub fn fails(&self, line: &str) -> String {
        finish(&mut self.command(line), 1).stderr
    }
}

pub struct Printed {
    pub stdout: String,
    pub stderr: String,
}

/// Runs `command`, which must exit with `code`.
#[track_caller]
pub fn finish(command: &mut Command, code: i32) -> Printed {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert_eq!(status.code(), Some(code), "{command:?}\n{stdout}{stderr}");
    Printed { stdout, stderr }
}

#[track_caller]
pub fn assert_says(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected `{expected}` in:\n{text}");
}

/// The stdout of a shell script that must succeed.
#[track_caller]
pub fn shell(desk: &Desk, script: &str) -> String {
    finish(rig::host::shell(script).env_remove("SOURCE_DATE_EPOCH").current_dir(desk.path("")), 0).stdout
}
