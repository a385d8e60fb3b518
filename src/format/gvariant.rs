//! GLib's serialised values, as far as OSTree needs them. What is malformed reads as absent.
//!
//! A container ends with the offsets at which its parts end, as wide as its own size calls for.

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Boolean(bool),
    Text(String),
    Pair(u64, u64),
}

/// An `a{sv}`.
pub fn dictionary(entries: &[(&str, Value)]) -> Vec<u8> {
    let align = |bytes: &mut Vec<u8>| bytes.resize(bytes.len().next_multiple_of(8), 0);
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    for (key, value) in entries {
        let mut entry = format!("{key}\0").into_bytes();
        align(&mut entry);
        // A variant is its value, a zero and its type.
        entry.extend_from_slice(&match value {
            Value::Boolean(value) => vec![u8::from(*value), 0, b'b'],
            Value::Text(text) => format!("{text}\0\0s").into(),
            Value::Pair(one, other) => [&one.to_ne_bytes()[..], &other.to_ne_bytes(), b"\0(tt)"].concat(),
        });
        close(&mut entry, &[key.len() + 1]);
        align(&mut bytes);
        bytes.extend_from_slice(&entry);
        ends.push(bytes.len());
    }
    close(&mut bytes, &ends);
    bytes
}

fn close(container: &mut Vec<u8>, ends: &[usize]) {
    let fits = |&width: &usize| offset_width(container.len() + width * ends.len()) <= width;
    let width = [1, 2].into_iter().find(fits).unwrap_or(4);
    ends.iter().for_each(|end| container.extend(end.to_le_bytes().into_iter().take(width)));
}

fn offset_width(container_size: usize) -> usize {
    match container_size {
        0..=0xff => 1,
        0x100..=0xffff => 2,
        _ => 4,
    }
}

fn offset(bytes: &[u8]) -> usize {
    bytes.iter().rfold(0, |value, &byte| value << 8 | usize::from(byte))
}

/// Where a tuple's member ends, if it and all before it vary in size and it is not the last.
pub fn member_end(tuple: &[u8], index: usize) -> Option<usize> {
    tuple.rchunks_exact(offset_width(tuple.len())).nth(index).map(offset)
}

/// Of an array whose elements vary in size.
pub fn elements(array: &[u8], alignment: usize) -> impl Iterator<Item = &[u8]> {
    let ends = member_end(array, 0).and_then(|start| array.get(start..)).unwrap_or_default();
    let mut previous_end = 0_usize;
    ends.chunks_exact(offset_width(array.len())).map(offset).map_while(move |end| {
        array.get(std::mem::replace(&mut previous_end, end).next_multiple_of(alignment)..end)
    })
}

/// The bytes of a value in an `a{sv}`, if it has this type.
pub fn lookup<'a>(dictionary: &'a [u8], key: &str, of_type: &str) -> Option<&'a [u8]> {
    let entry = elements(dictionary, 8)
        .find(|entry| entry.strip_prefix(key.as_bytes()).is_some_and(|rest| rest.first() == Some(&0)))?;
    let end = entry.len().checked_sub(offset_width(entry.len()))?;
    entry.get((key.len() + 1).next_multiple_of(8)..end)?.strip_suffix(of_type.as_bytes())?.strip_suffix(&[0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::property;

    #[test]
    fn writes_the_bytes_that_glib_does() {
        assert_eq!(
            dictionary(&[("sysroot-ro", Value::Boolean(true))]),
            b"sysroot-ro\0\0\0\0\0\0\x01\0b\x0b\x14"
        );
    }

    #[test]
    fn values_are_found_again_across_each_width_of_offsets() {
        for length in (180..280).chain(65_460..65_560) {
            let long = "x".repeat(length);
            let bytes = dictionary(&[("long", Value::Text(long.clone())), ("long.pair", Value::Pair(1, 2))]);
            assert_eq!(lookup(&bytes, "long", "s"), Some(format!("{long}\0").as_bytes()));
            assert_eq!(lookup(&bytes, "long.pair", "(tt)").map(<[u8]>::len), Some(16));
            assert_eq!((lookup(&bytes, "long", "ay"), lookup(&bytes, "lon", "s")), (None, None));
        }
    }

    #[test]
    fn damage_gives_nothing_or_a_part_of_the_input() {
        let sound = dictionary(&[("a", Value::Text("x".repeat(300))), ("b", Value::Boolean(true))]);
        property::check(500, |random| {
            let mut bytes = sound[random.below(2) * random.below(sound.len())..].to_vec();
            let index = bytes.len() - 1 - random.below(bytes.len().min(24));
            bytes[index] = random.below(256) as u8;
            assert!(elements(&bytes, 8).map(<[u8]>::len).sum::<usize>() <= bytes.len());
            assert!(lookup(&bytes, "b", "b").is_none_or(|value| value.len() < bytes.len()));
        });
    }
}
