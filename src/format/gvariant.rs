//! GLib's serialised dictionary, `a{sv}`, as far as OSTree's state needs it.

pub enum Value<'a> {
    Boolean(bool),
    Text(&'a str),
}

/// The whole must stay under 256 bytes, above which offsets grow wider.
pub fn dictionary(entries: &[(&str, Value)]) -> Vec<u8> {
    let align = |bytes: &mut Vec<u8>| bytes.resize(bytes.len().next_multiple_of(8), 0);
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    for (key, value) in entries {
        align(&mut bytes);
        bytes.extend_from_slice(key.as_bytes());
        bytes.push(0);
        align(&mut bytes);
        // A variant is its value, a zero and its type.
        match value {
            Value::Boolean(value) => bytes.extend_from_slice(&[u8::from(*value), 0, b'b']),
            Value::Text(text) => {
                bytes.extend_from_slice(text.as_bytes());
                bytes.extend_from_slice(b"\0\0s");
            }
        }
        // An entry closes with where its key ends, and the array with where each entry does.
        bytes.push(key.len() as u8 + 1);
        ends.push(bytes.len() as u8);
    }
    bytes.append(&mut ends);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_the_bytes_that_glib_does() {
        assert_eq!(
            dictionary(&[("sysroot-ro", Value::Boolean(true))]),
            b"sysroot-ro\0\0\0\0\0\0\x01\0b\x0b\x14"
        );
    }
}
