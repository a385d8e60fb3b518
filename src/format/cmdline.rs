//! The kernel command line, split as the kernel splits it.

/// `name` or `name=value`. Bytes that are not UTF-8 read as U+FFFD, as they do in a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Word {
    /// With `_` for every `-`: the kernel makes no difference between them.
    pub name: String,
    pub value: Option<String>,
}

/// The words before `--`. What follows that belongs to init, and reaches it through our arguments.
pub fn words(line: &[u8]) -> Vec<Word> {
    let mut quoted = false;
    let ends_word = |c: char| {
        quoted ^= c == '"';
        !quoted && matches!(c, ' ' | '\t'..='\r')
    };
    // /proc/cmdline adds a newline, which an unclosed quote would take in.
    String::from_utf8_lossy(line.strip_suffix(b"\n").unwrap_or(line))
        .split(ends_word)
        .filter(|text| !text.is_empty())
        .take_while(|text| !matches!(*text, "--" | "\"--\""))
        .map(word)
        .collect()
}

/// Only a quote that opens the word or its value is dropped, along with one at the very end.
fn word(text: &str) -> Word {
    let (opened, text) = text.strip_prefix('"').map_or((false, text), |rest| (true, rest));
    let close = |text: &str, open: bool| text.strip_suffix('"').filter(|_| open).unwrap_or(text).to_owned();
    let (name, value) = match text.split_once('=') {
        Some((name, value)) if !name.is_empty() => match value.strip_prefix('"') {
            Some(rest) => (name.to_owned(), Some(close(rest, true))),
            None => (name.to_owned(), Some(close(value, opened))),
        },
        _ => (close(text, opened), None),
    };
    Word { name: name.replace('-', "_"), value }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &[u8]) -> Vec<String> {
        let show =
            |word: Word| word.value.map_or(word.name.clone(), |value| format!("{}<{value}>", word.name));
        words(line).into_iter().map(show).collect()
    }

    #[test]
    fn follows_the_kernels_rules() {
        assert_eq!(split(b" a-b=c-d\te  f= \n"), ["a_b<c-d>", "e", "f<>"]);
        assert_eq!(split(br#"a="b c" "d=e f" "g h""#), ["a<b c>", "d<e f>", "g h"]);
        assert_eq!(split(br#"root=LABEL="a b" x='y z'"#), ["root<LABEL=\"a b\">", "x<'y>", "z'"]);
        assert_eq!(split(b"a=\"b c\n"), ["a<b c>"]);
        assert_eq!(split(b"a -- b=c"), ["a"]);
        assert_eq!(split(b"a=\"x -- y\" __ b"), ["a<x -- y>", "__", "b"]);
        assert_eq!(split(b"a=\xff b"), ["a<\u{fffd}>", "b"]);
    }

    #[test]
    fn a_quoted_value_comes_back_whole() {
        crate::testing::property::check(1000, |random| {
            let value = random.text(&["a", " ", "=", "-", "--", "é", "'", "\t"], 8);
            let line = match random.below(2) {
                0 => format!("x k=\"{value}\" y"),
                _ => format!("x \"k={value}\" y"),
            };
            assert_eq!(split(line.as_bytes()), ["x", &format!("k<{value}>"), "y"]);
        });
    }
}
