//! Pure parsers over bytes and readers. Nothing here makes a system call or trusts its input.

pub mod bytes;
pub mod digest;
pub mod hex;
pub mod reader;
pub mod text;
pub mod verity;
