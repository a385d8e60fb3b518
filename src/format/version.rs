//! Ordering labels by the versions in them, as the UAPI group's version format has it.

use std::cmp::Ordering;

/// In ascending order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Part<'a> {
    Tilde,
    End,
    Dash,
    Caret,
    Dot,
    Letters(&'a [u8]),
    /// The count of its digits first, so that any length compares.
    Number(usize, &'a [u8]),
}

pub fn compare(one: &str, other: &str) -> Ordering {
    parts(one).cmp(&parts(other))
}

fn parts(text: &str) -> Vec<Part<'_>> {
    let belong_together = |one: &u8, next: &u8| {
        (one.is_ascii_digit() && next.is_ascii_digit())
            || (one.is_ascii_alphabetic() && next.is_ascii_alphabetic())
    };
    text.as_bytes().chunk_by(belong_together).filter_map(part).chain([Part::End]).collect()
}

/// `None` for a mere separator.
fn part(run: &[u8]) -> Option<Part<'_>> {
    Some(match run {
        b"~" => Part::Tilde,
        b"-" => Part::Dash,
        b"^" => Part::Caret,
        b"." => Part::Dot,
        [b'0', rest @ ..] if !rest.is_empty() => part(rest)?,
        [b'0'..=b'9', ..] => Part::Number(run.len(), run),
        [b'a'..=b'z' | b'A'..=b'Z', ..] => Part::Letters(run),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_ascend() {
        let labels =
            ["os_9", "os_10~rc1", "os_10", "os_10-1", "os_10^p", "os_10.a", "os_10.2", "os_10.010", "os_11"];
        for pair in labels.windows(2) {
            assert_eq!(compare(pair[0], pair[1]), Ordering::Less, "{pair:?}");
        }
        assert_eq!(compare("os_07", "os 7"), Ordering::Equal);
    }
}
