//! Untrusted text in a message.

use std::fmt::{self, Write};

/// Shows text from a disk or a user with control characters escaped, so that it can neither forge
/// a log line nor drive a terminal.
pub struct Plain<'a>(pub &'a str);

impl fmt::Display for Plain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "\\x{:02x}", u32::from(c)),
            false => f.write_char(c),
        })
    }
}
