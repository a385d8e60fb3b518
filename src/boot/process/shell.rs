//! The debug shell.

use super::programs::{self, Timeout};
use crate::plan::{PROGRAM_DIRECTORIES, Tool};
use crate::sys::process::Streams;
use crate::sys::{self, console};

/// Only `slotctl build --debug-shell` puts one here, so a /bin/sh for a key script opens nothing.
pub const SHELL: &str = "/usr/lib/slotinit/shell/sh";

/// Returns when the user leaves it; false if there was no shell to open.
pub fn open(on_leaving: &str) -> bool {
    if !sys::exists(SHELL) || !console::is_terminal() {
        log::error!("no debug shell: it needs a console, and slotctl build --debug-shell");
        return false;
    }
    log::error!("debug shell: {on_leaving}");
    let path =
        format!("PATH={}:{}", SHELL.strip_suffix("/sh").unwrap_or_default(), PROGRAM_DIRECTORIES.join(":"));
    let shell = Tool { path: SHELL.into(), tree: None };
    let ended = programs::run(
        &shell,
        &["-i"],
        &[path, "PS1=(slotinit) # ".into()],
        Timeout::Fixed(None),
        Streams::Interactive,
    );
    ended.inspect_err(|error| log::error!("{}", error.cause())).is_ok()
}
