//! Runs the real tools for unit tests that hold our parsers against them.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use crate::format::reader::Reader;

/// A directory that lasts as long as the test.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn reader(&self, name: &str) -> Reader {
        Reader::of_file(File::open(self.path(name)).unwrap()).unwrap()
    }
}

/// Runs a shell script in `scratch`, and returns what it printed.
pub fn run(scratch: &Scratch, script: &str) -> String {
    let with_sbin = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
    let output = Command::new("sh").args(["-ec", &with_sbin]).current_dir(&scratch.0).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
