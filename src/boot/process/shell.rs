//! The debug shell.

use super::watchdog;
use crate::sys::clock::Deadline;
use crate::sys::console;
use crate::sys::process::{Program, Streams};

/// Only `slotctl build --debug-shell` puts one here, so a /bin/sh for a key script opens nothing.
pub const SHELL: &str = "/usr/lib/slotinit/shell/sh";
const ENVIRONMENT: [&str; 4] = [
    "PATH=/usr/lib/slotinit/shell:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME=/",
    "TERM=linux",
    "PS1=(slotinit) # ",
];

/// Returns when the user leaves it; false if there was no shell to open.
pub fn open(on_leaving: &str) -> bool {
    if !std::path::Path::new(SHELL).exists() || !console::is_terminal() {
        log::error!("no debug shell: it needs a console, and slotctl build --debug-shell");
        return false;
    }
    log::error!("debug shell: {on_leaving}");
    watchdog::allow(watchdog::FOR_EVER);
    let ended = Program { arguments: &[SHELL, "-i"], environment: &ENVIRONMENT, deadline: Deadline::NEVER }
        .run(Streams::Interactive);
    // The end of its session has hung the terminal up.
    let _ = console::attach();
    watchdog::allow(watchdog::STEP);
    ended.inspect_err(|cause| log::error!("cannot run {SHELL}: {cause}")).is_ok()
}
