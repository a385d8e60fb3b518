//! Lines of columns, as in fstab and crypttab.

/// Splits at white space outside double quotes, and decodes octal escapes such as `\040`.
pub fn split(line: &str) -> Vec<String> {
    let mut quoted = false;
    let ends_column = |c: char| {
        quoted ^= c == '"';
        !quoted && c.is_whitespace()
    };
    let decode = |column: &str| unescape(&column.replace('"', ""), "\\", 3, 8);
    line.split(ends_column).filter(|column| !column.is_empty()).map(decode).collect()
}

/// Replaces each `mark` that is followed by `digits` digits in `radix` with the byte they spell.
pub fn unescape(text: &str, mark: &str, digits: usize, radix: u32) -> String {
    let mut pieces = text.split(mark);
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let escape = piece.split_at_checked(digits);
        match escape.and_then(|(number, rest)| Some((u8::from_str_radix(number, radix).ok()?, rest))) {
            Some((byte, rest)) => {
                bytes.push(byte);
                bytes.extend(rest.bytes());
            }
            None => bytes.extend(mark.bytes().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_survive_in_quotes_and_escapes() {
        assert_eq!(split("a\tLABEL=\"b c\"  /d\\040e \\9"), ["a", "LABEL=b c", "/d e", "\\9"]);
        assert_eq!(unescape("a\\x20\\xc3\\xa9\\x", "\\x", 2, 16), "a é\\x");
    }
}
