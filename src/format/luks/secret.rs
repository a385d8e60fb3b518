//! Key material.

/// Wiped when dropped. Make it at its full size: growing it leaves a copy behind.
///
/// No structure here holds one, so their `Debug` forms are safe to show.
pub type Secret = zeroize::Zeroizing<Vec<u8>>;

/// More than a hash or a KDF uses.
pub const STACK_TO_WIPE: usize = 32 << 10;
