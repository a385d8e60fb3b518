//! Fields of on-disk structures, by offset.

/// Reads fields without a way to panic: whatever lies past the end reads as zero.
///
/// Structures are read whole into buffers of a fixed size, so only a mistaken constant gets there.
pub trait Fields {
    fn array<const N: usize>(&self, offset: usize) -> [u8; N];

    /// A text field of `length` bytes, up to its first NUL.
    fn text(&self, offset: usize, length: usize) -> String;

    fn byte(&self, offset: usize) -> u8 {
        u8::from_le_bytes(self.array(offset))
    }
    fn le16(&self, offset: usize) -> u16 {
        u16::from_le_bytes(self.array(offset))
    }
    fn le32(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.array(offset))
    }
    fn le64(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.array(offset))
    }
    fn be16(&self, offset: usize) -> u16 {
        u16::from_be_bytes(self.array(offset))
    }
    fn be32(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.array(offset))
    }
    fn be64(&self, offset: usize) -> u64 {
        u64::from_be_bytes(self.array(offset))
    }
}

impl Fields for [u8] {
    fn array<const N: usize>(&self, offset: usize) -> [u8; N] {
        self.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
    }

    fn text(&self, offset: usize, length: usize) -> String {
        let field = self.get(offset..offset.saturating_add(length)).unwrap_or_default();
        let used = field.split(|&byte| byte == 0).next().unwrap_or_default();
        String::from_utf8_lossy(used).into_owned()
    }
}

/// Writes a field. Whatever would lie past the end is dropped.
pub fn put(buffer: &mut [u8], offset: usize, value: &[u8]) {
    buffer.iter_mut().skip(offset).zip(value).for_each(|(byte, new)| *byte = *new);
}
