//! Hex strings and UUIDs. We read either case and write lower case.

pub use base16ct::lower::encode_string as encode;

pub fn decode(text: &str) -> Option<Vec<u8>> {
    base16ct::mixed::decode_vec(text).ok()
}

/// Sixteen bytes, in their order, as `xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx`.
pub fn uuid(bytes: &[u8; 16]) -> String {
    let mut text = encode(bytes);
    for dash in [8, 13, 18, 23] {
        text.insert(dash, '-');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trips_in_either_case() {
        crate::testing::property::check(200, |random| {
            let length = random.below(40);
            let bytes = random.bytes(length);
            assert_eq!(decode(&encode(&bytes).to_uppercase()), Some(bytes));
        });
    }

    #[test]
    fn refuses_what_is_not_whole_bytes() {
        for text in ["abc", "+1", "0x", "é"] {
            assert_eq!(decode(text), None, "{text}");
        }
    }

    #[test]
    fn uuid_keeps_byte_order() {
        let bytes = std::array::from_fn(|index| index as u8);
        assert_eq!(uuid(&bytes), "00010203-0405-0607-0809-0a0b0c0d0e0f");
    }
}
