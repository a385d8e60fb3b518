//! The tutorial's commands work for an ordinary user of a machine that has only slotinit, and print what it says.

use std::io::{PipeReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rig::{Arch, host};

use crate::bare_machine::BareMachine;
use crate::page::{self, Block};

/// What Debian's installer would have left.
const ACCOUNT: &str = "
    chmod 755 /
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends passwd sudo
    useradd -m user
    echo 'user ALL=NOPASSWD: ALL' >/etc/sudoers.d/user
    cp -r /root/slotinit /home/user";
const LOG_IN: &str = "cd /home/user/slotinit
    HOME=/home/user PATH=/usr/local/bin:/usr/bin:/bin setpriv --reuid user --regid user --init-groups bash -e /steps";
/// Ctrl-A X.
const LEAVE_QEMU: &str = "\x01x";

struct Terminal {
    shell: Child,
    output: PipeReader,
    unread: String,
}

impl Terminal {
    fn open(mut command: Command) -> Self {
        let (output, inlet) = std::io::pipe().unwrap();
        command.stdin(Stdio::piped()).stdout(inlet.try_clone().unwrap()).stderr(inlet);
        Self { shell: command.spawn().unwrap(), output, unread: String::new() }
    }

    /// Waits for `text` to appear, after whatever was expected before.
    #[track_caller]
    fn expect(&mut self, text: &str) {
        let mut buffer = [0; 4096];
        while !self.unread.contains(text) {
            let length = self.output.read(&mut buffer).unwrap();
            assert_ne!(length, 0, "never saw `{text}`");
            let more = String::from_utf8_lossy(&buffer[..length]);
            print!("{}", more.replace('\x1b', "^["));
            self.unread += &more;
        }
        self.unread.drain(..self.unread.find(text).unwrap() + text.len());
    }

    fn type_at_the_prompt(&mut self, keys: &str) {
        self.expect("# ");
        self.shell.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
    }
}

#[track_caller]
fn assert_works_on(debian: fn(Arch, &[&str]) -> PathBuf) {
    let blocks = page::blocks("docs/tutorial.md");
    let is_command = |block: &&Block| block.language == "sh";
    assert!(blocks.iter().filter(is_command).count() <= 8);
    // Each command after this one is for the device.
    let boot = blocks.iter().position(|block| block.text.starts_with("slotctl try")).unwrap();

    let machine = BareMachine::new(&debian(Arch::X86_64, &["apt"]));
    // Who goes on to a root of their own makes the disk a second time.
    let times = |block: &Block| if block.text.ends_with("genimage") { 2 } else { 1 };
    let on_host = blocks[..=boot]
        .iter()
        .filter(is_command)
        .map(|block| format!("{}\n", block.text).repeat(times(block)));
    std::fs::write(machine.path().join("steps"), String::from_iter(on_host)).unwrap();
    // The README's test covers building and installing these.
    for program in [host::slotctl(), host::program("slotinit", Arch::X86_64)] {
        std::fs::copy(&program, machine.path().join("usr/local/bin").join(program.file_name().unwrap()))
            .unwrap();
    }
    machine.run(&[ACCOUNT]);

    let mut terminal = Terminal::open(machine.shell(LOG_IN));
    for (at, block) in blocks.iter().enumerate() {
        if !is_command(&block) {
            block.text.lines().for_each(|line| terminal.expect(line));
        } else if at > boot {
            // A command that fails must not leave the test waiting.
            terminal.type_at_the_prompt(&format!("{} || poweroff\n", block.text));
        }
    }
    terminal.type_at_the_prompt(LEAVE_QEMU);
    assert!(terminal.shell.wait().unwrap().success());
}

#[test]
fn its_commands_work_on_a_bare_debian_13() {
    assert_works_on(host::debian_13);
}

#[test]
fn its_commands_work_on_a_bare_debian_12() {
    assert_works_on(host::debian);
}
