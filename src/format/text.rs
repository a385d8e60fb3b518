//! Text files as people save them. Every line-based file that we read comes through here.

use std::fmt;

use crate::error::{Error, Result};

/// A line that says something, without its comment and outer white space.
#[derive(Debug, PartialEq, Eq)]
pub struct Line<'a> {
    file: &'a str,
    number: usize,
    pub text: String,
}

/// The lines of `file` that are neither blank nor comments.
///
/// Takes UTF-8 or UTF-16 with or without a byte-order mark, any line ending, and comments in any
/// encoding. A comment starts with `#` or `;` at the start of a line, or with `#` after white space
/// outside quotes.
pub fn lines<'a>(file: &'a str, bytes: &[u8]) -> Result<Vec<Line<'a>>> {
    let decoded = decode(bytes).replace("\r\n", "\n");
    let mut lines = Vec::new();
    for (index, raw) in decoded.split(['\n', '\r']).enumerate() {
        let text = without_comment(raw.trim_matches(is_blank)).trim_matches(is_blank);
        let line = Line { file, number: index + 1, text: text.into() };
        if text.contains(|c: char| c == char::REPLACEMENT_CHARACTER || (c.is_control() && c != '\t')) {
            return Err(
                line.locate(error!(Invalid, "this is not UTF-8 text").advice("save the file as UTF-8"))
            );
        }
        if !text.is_empty() {
            lines.push(line);
        }
    }
    Ok(lines)
}

impl Line<'_> {
    /// `key = value`, with the value out of its quotes.
    pub fn assignment(&self) -> Result<(&str, &str)> {
        match self.text.split_once('=') {
            Some((key, value)) => Ok((key.trim(), unquote(value.trim()))),
            None => {
                Err(self
                    .locate(error!(Invalid, "`{}` has no `=`", self.text).advice("write it as key = value")))
            }
        }
    }

    /// Puts `file:line` in front of an error.
    pub fn locate(&self, error: Error) -> Error {
        error.about(self)
    }
}

impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.number)
    }
}

fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// White space, and the marks that editors leave unseen: a byte-order mark, a zero-width space, ^Z.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a')
}

fn without_comment(line: &str) -> &str {
    if line.starts_with(['#', ';']) {
        return "";
    }
    let mut quote = None;
    let mut previous = ' ';
    for (index, c) in line.char_indices() {
        match (quote, c) {
            (None, '#') if previous.is_whitespace() => return line.get(..index).unwrap_or(line),
            (None, '"' | '\'') if previous.is_whitespace() || previous == '=' => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
        previous = c;
    }
    line
}

/// `text` without one pair of surrounding quotes.
pub fn unquote(text: &str) -> &str {
    [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')]
        .iter()
        .find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close))
        .unwrap_or(text)
}

/// Refuses a value with a look-alike for a space in it, as pasting from a document leaves. It would
/// name another label or path than the one that the user sees, or join two words.
pub fn as_it_looks(value: &str) -> Result<&str> {
    match value.chars().find(|&c| is_blank(c) && !c.is_ascii()) {
        Some(c) => Err(error!(Invalid, "`{value}` holds the invisible character U+{:04X}", u32::from(c))
            .advice("type it again, with plain spaces")),
        None => Ok(value),
    }
}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_ascii_lowercase();
    candidates.into_iter().min_by_key(|candidate| edit_distance(&word, candidate))
}

fn edit_distance(from: &str, to: &str) -> usize {
    let mut row: Vec<usize> = (1..=to.len()).collect();
    for (done, old) in from.bytes().enumerate() {
        let (mut diagonal, mut left) = (done, done + 1);
        for (above, new) in row.iter_mut().zip(to.bytes()) {
            left = (diagonal + usize::from(old != new)).min(*above + 1).min(left + 1);
            diagonal = std::mem::replace(above, left);
        }
    }
    row.last().copied().unwrap_or(from.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assignments(bytes: &[u8]) -> Vec<String> {
        let show = |line: &Line| line.assignment().map(|(key, value)| format!("{line} {key}={value}"));
        lines("f", bytes).unwrap().iter().map(|line| show(line).unwrap()).collect()
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        crate::testing::property::check(500, |random| {
            let end = random.pick(&["\n", "\r\n", "\r"]);
            let mut gap = || random.text(&[" ", "\t", "\u{a0}"], 2);
            let (a, b, c) = (gap(), gap(), gap());
            let quote = random.pick(&["", "\"", "'"]);
            let tail = random.pick(&["", end, " # why"]);
            let mark = random.pick(&["", "\u{feff}"]);
            let text = format!("{mark}# é{end}{end}{a}path{b}={c}{quote}/my files{quote}{a}{tail}");
            let bytes: Vec<u8> = match random.below(3) {
                0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                _ => text.into_bytes(),
            };
            assert_eq!(assignments(&bytes), ["f:3 path=/my files"]);
        });
    }

    #[test]
    fn only_comments_may_be_in_another_encoding() {
        assert_eq!(assignments(b"# caf\xe9\na = 1 # th\xe9"), ["f:2 a=1"]);
        assert_eq!(lines("f", b"\na = caf\xe9").unwrap_err().cause(), "f:2: this is not UTF-8 text");
    }

    #[test]
    fn a_hash_inside_a_word_or_quotes_is_no_comment() {
        assert_eq!(
            assignments(b"a = x#1\nb = \"x #2\"\nc = it's # so"),
            ["f:1 a=x#1", "f:2 b=x #2", "f:3 c=it's"]
        );
    }

    #[test]
    fn nearest_finds_the_slip() {
        assert_eq!(nearest("Timout", ["layout", "timeout", "slot"]), Some("timeout"));
        assert_eq!(edit_distance("kitten", "sitting"), 3);
    }
}
