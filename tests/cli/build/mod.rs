//! `slotctl build`, on made-up files for aarch64, which is foreign to most machines that test.

mod archive;
pub mod boards;
pub mod elf;
mod modules;
mod programs;
mod settings;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::{Desk, assert_says, finish, shell};

pub const BUILD: &str = "build -o out.img --init init";
pub const MODULES: &str = "root/lib/modules/6.1.0-test";

/// A desk with an init, and a target's root that has a merged /usr and a kernel.
pub fn desk() -> Desk {
    let desk = Desk::new();
    let marker = b"slotinit-build: 1.2.3 features=luks,lvm\0";
    desk.write("init", [&elf::plain(elf::AARCH64), marker.as_slice()].concat());
    for directory in ["bin", "sbin", "lib"] {
        fs::create_dir_all(desk.path(&format!("root/usr/{directory}"))).unwrap();
        link(&desk, &format!("root/{directory}"), &format!("usr/{directory}"));
    }
    modules::install(&desk);
    desk
}

fn link(desk: &Desk, name: &str, target: &str) {
    symlink(target, desk.path(name)).unwrap();
}

fn permissions(desk: &Desk, name: &str) -> u32 {
    fs::metadata(desk.path(name)).unwrap().permissions().mode() & 0o777
}

#[track_caller]
fn refuses(desk: &Desk, options: &str, expected: &str) {
    assert_says(&desk.fails(&format!("{BUILD} {options}")), expected);
}

/// An image as a second, minimal reader sees it, and what building it printed on stderr.
struct Built {
    /// Each path's thirteen header fields and its data.
    entries: BTreeMap<String, (Vec<usize>, Vec<u8>)>,
    stderr: String,
}

#[track_caller]
fn build(desk: &Desk, options: &str) -> Built {
    let stderr = finish(&mut desk.command(&format!("{BUILD} --compress none {options}")), 0).stderr;
    Built { stderr, ..Built::read(&desk.read("out.img")) }
}

impl Built {
    fn read(mut bytes: &[u8]) -> Self {
        let mut entries = BTreeMap::new();
        loop {
            let number = |digits| usize::from_str_radix(str::from_utf8(digits).unwrap(), 16).unwrap();
            let fields: Vec<_> = bytes[6..110].chunks(8).map(number).collect();
            let name = str::from_utf8(&bytes[110..109 + fields[11]]).unwrap();
            if name == "TRAILER!!!" {
                return Self { entries, stderr: String::new() };
            }
            bytes = &bytes[(110 + fields[11]).next_multiple_of(4)..];
            let size = fields[6];
            entries.insert(format!("/{name}"), (fields, bytes[..size].to_vec()));
            bytes = &bytes[size.next_multiple_of(4)..];
        }
    }

    fn mode(&self, path: &str) -> usize {
        self.entries[path].0[1]
    }

    fn data(&self, path: &str) -> &[u8] {
        &self.entries[path].1
    }

    fn text(&self, path: &str) -> &str {
        str::from_utf8(self.data(path)).unwrap()
    }

    /// Every file and `link -> target`, but for the init and the modules.
    fn extras(&self) -> Vec<String> {
        let paths = self.entries.keys().filter(|path| *path != "/init" && !path.starts_with("/lib/modules/"));
        let show = |path: &String| match self.mode(path) >> 12 {
            0o10 => Some(path.clone()),
            0o12 => Some(format!("{path} -> {}", self.text(path))),
            _ => None,
        };
        paths.filter_map(show).collect()
    }
}
