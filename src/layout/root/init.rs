//! Which program becomes PID 1.

use super::Root;
use crate::error::Result;
use crate::files::{Files, Node};
use crate::settings::{Layout, Settings};

/// The kernel's own, in its order.
const FALLBACKS: [&str; 4] = ["/sbin/init", "/etc/init", "/bin/init", SHELL];
const SHELL: &str = "/bin/sh";

/// The programs to try in turn: `init=` alone, or those of the kernel's fallbacks that are there.
pub fn programs(settings: &Settings, root: &Root, tree: &dyn Files) -> Result<Vec<String>> {
    // A slot that has lost its init must reboot and roll back, not sit at a prompt.
    let allows_shell = root.layout == Layout::Plain && root.slot.is_none() && !settings.locked;
    let wanted: Vec<&str> = match &settings.init {
        Some(path) => vec![path],
        None => FALLBACKS.into_iter().filter(|&path| allows_shell || path != SHELL).collect(),
    };
    among(&wanted, root, tree)
}

/// Those of `wanted` that can be run. There is at least one.
pub fn among(wanted: &[&str], root: &Root, tree: &dyn Files) -> Result<Vec<String>> {
    let present: Vec<String> =
        wanted.iter().filter(|path| tree.is_program(path)).map(|&path| path.into()).collect();
    if present.is_empty() {
        let seen = wanted.iter().map(|path| format!("{path} {}", fault(tree, path)));
        let error = seen.fold(error!(Invalid, "no init in {}", root.title()), |error, line| error.seen(line));
        return Err(error.advice("put an init in the image, or correct init="));
    }
    Ok(present)
}

fn fault(tree: &dyn Files, path: &str) -> String {
    let resolved = tree.canonical(path).unwrap_or_default();
    let fault = match tree.follow(path) {
        Ok(None) => "does not exist",
        Ok(Some(Node::File { .. })) => "is not executable",
        Ok(Some(_)) => "is not a file",
        Err(error) => return format!("cannot be read: {}", error.cause()),
    };
    if resolved == path { fault.into() } else { format!("leads to {resolved}, which {fault}") }
}
