//! Base64, as keys are written.

use base64ct::{Base64Unpadded, Encoding};

/// White space may stand anywhere, and the padding may be missing.
pub fn decode(text: &str) -> Option<Vec<u8>> {
    Base64Unpadded::decode_vec(&text.replace(|c: char| c.is_whitespace() || c == '=', "")).ok()
}
