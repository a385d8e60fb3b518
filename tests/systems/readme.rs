//! The commands of the README's first block work on a machine that has nothing installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rig::{Arch, Text, host};
use tempfile::TempDir;

/// How each command starts, and what it must print.
const OUTPUTS: [(&str, &[&str]); 4] = [
    ("scripts/install", &["Installed slotinit and slotctl in /usr/local/bin"]),
    ("scripts/demo", &["Debian GNU/Linux 13", "booting slot a", "/dev/mapper/root", "\nrunning\n"]),
    ("slotctl explain", &["boots slot a (layout ab, verified)", "boots slot b (layout ab, verified)"]),
    ("slotctl try", &["booting slot a", "started /sbin/init"]),
];

/// Only there to end a hang.
const TIME_LIMIT: &str = "90m";

/// How the host reaches its mirrors. The archive already has their addresses, and apt's proxy.
const NETWORK_FILES: &str = r#"
    cp --remove-destination /etc/hosts /etc/resolv.conf etc
    apt-config dump Acquire | sed -n '/::Check-\(Date\|Valid-Until\) /Ip' >etc/apt/apt.conf.d/dates
    if [[ -d /usr/local/share/ca-certificates ]]; then cp -rL --parents /usr/local/share/ca-certificates .; fi
    for config in "${CARGO_HOME:-$HOME/.cargo}"/config{,.toml}; do
        if [[ -f $config ]]; then install -Dm644 -t root/.cargo "$config"; fi
    done"#;
const NETWORK_VARIABLES: [&str; 6] =
    ["http_proxy", "https_proxy", "no_proxy", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"];

/// mmdebstrap needs `/` to be a mount. The archive's /dev has none of the host's disks.
const ENTER: &str = r#"
    mount --bind "$1" "$1"
    mount -t proc proc "$1/proc"
    mount -t sysfs -o ro sysfs "$1/sys"
    mount -t devpts -o newinstance devpts "$1/dev/pts"
    exec chroot "$1" bash -euo pipefail -c "$2""#;

/// A minimal Debian, with a copy of the tracked files in /root/slotinit.
struct BareMachine(TempDir);

impl BareMachine {
    fn new(archive: &Path) -> Self {
        // /tmp may be too small, or refuse device nodes.
        let root = TempDir::with_prefix_in("readme-", env!("CARGO_TARGET_TMPDIR")).unwrap();
        let checkout = host::checkout();
        let script = format!(
            "tar -xpf {archive:?} --numeric-owner
             mkdir logs root/slotinit
             git -C {checkout:?} ls-files -z | tar -cC {checkout:?} --null -T - | tar -xC root/slotinit --no-same-owner
             {NETWORK_FILES}"
        );
        host::output(host::shell(&script).current_dir(&root));
        Self(root)
    }

    /// What each command prints. They run in one shell, as if typed, and each must succeed.
    #[track_caller]
    fn run(&self, commands: &[&str]) -> Vec<Text> {
        let logged = commands.iter().enumerate().map(|(at, line)| format!("exec >/logs/{at} 2>&1\n{line}\n"));
        let script = format!("cd /root/slotinit\n{}", String::from_iter(logged));
        // Its mounts and processes end with the namespaces.
        let mut shell = Command::new("timeout");
        shell.args(["--foreground", "--signal=KILL", TIME_LIMIT]);
        shell.args(["unshare", "--mount", "--pid", "--kill-child", "bash", "-ec", ENTER, "enter"]);
        shell.arg(self.0.path()).arg(script).env_clear().env("HOME", "/root");
        shell.env("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        shell.envs(NETWORK_VARIABLES.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        let done = shell.output().unwrap();

        let log = |at: usize| fs::read(self.0.path().join(format!("logs/{at}"))).ok();
        let printed =
            Vec::from_iter((0..).map_while(log).map(|log| Text(String::from_utf8_lossy(&log).into())));
        for (command, text) in commands.iter().zip(&printed) {
            println!("$ {command}\n{text}");
        }
        assert!(done.status.success(), "{}\n{}", done.status, String::from_utf8_lossy(&done.stderr));
        assert_eq!(printed.len(), commands.len(), "a command has ended the shell");
        printed
    }
}

fn first_block(readme: &str) -> Vec<&str> {
    let lines = readme.lines().skip_while(|line| !line.starts_with("```")).skip(1);
    lines.take_while(|line| *line != "```").collect()
}

#[track_caller]
fn assert_works_on(name: &str, debian: fn(Arch, &[&str]) -> PathBuf) {
    let readme = fs::read_to_string(host::checkout().join("README.md")).unwrap();
    let commands = first_block(&readme);
    let expected = OUTPUTS.map(|(start, phrases)| {
        let at = commands.iter().position(|command| command.starts_with(start));
        (at.unwrap_or_else(|| panic!("the README's first block has no `{start}`")), phrases)
    });

    let machine = BareMachine::new(&debian(Arch::host(), &["apt"]));
    let facts = machine.run(&["cat /etc/os-release; type -P cc cargo mcopy qemu-system-x86_64 || :"]);
    facts[0].says(name).lacks("bin/");

    let printed = machine.run(&commands);
    for (at, phrases) in expected {
        for phrase in phrases {
            printed[at].says(phrase);
        }
    }
}

#[test]
fn its_commands_work_on_a_bare_debian_13() {
    assert_works_on("Debian GNU/Linux 13", host::debian_13);
}

#[test]
fn its_commands_work_on_a_bare_debian_12() {
    assert_works_on("Debian GNU/Linux 12", host::debian);
}
