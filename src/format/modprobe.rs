//! A file of modprobe.d.

use super::text;
use crate::error::Result;

/// One directive a line, with one space between its words, as in kmod's own indexes.
pub fn directives(file: &str, bytes: &[u8]) -> Result<String> {
    let mut plain = String::new();
    for line in text::lines(file, bytes)? {
        let continued = line.text.strip_suffix('\\');
        let mut is_quoted = false;
        let ends_word = |c: char| {
            is_quoted ^= c == '"';
            !is_quoted && c.is_whitespace()
        };
        for word in continued.unwrap_or(&line.text).split(ends_word).filter(|word| !word.is_empty()) {
            plain += if plain.is_empty() || plain.ends_with('\n') { "" } else { " " };
            plain += word;
        }
        plain.extend(continued.is_none().then_some('\n'));
    }
    plain.extend((!plain.is_empty() && !plain.ends_with('\n')).then_some('\n'));
    Ok(plain)
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_are_joined_and_spaces_evened_but_for_those_in_quotes() {
        let file = b"# why\r\noptions\tusb-storage  a=1 \\\n  b=\"c  d\"\n\n blacklist x \\";
        assert_eq!(
            super::directives("f", file).unwrap(),
            "options usb-storage a=1 b=\"c  d\"\nblacklist x\n"
        );
    }
}
