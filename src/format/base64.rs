//! Base64, as keys are written.

/// White space may stand anywhere.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut bytes = Vec::new();
    let (mut pending, mut bits) = (0, 0);
    for c in text.chars().filter(|&c| !c.is_whitespace() && c != '=') {
        pending = pending << 6 | DIGITS.iter().position(|&digit| char::from(digit) == c)?;
        bits += 6;
        if bits >= 8 {
            bits -= 8;
            bytes.push((pending >> bits) as u8);
        }
    }
    Some(bytes)
}
