//! The kernel's log.

use std::io::{self, IoSlice};

use rustix::fs::{Mode, OFlags};

/// The kernel refuses a record of about 1 KiB.
pub const MAX_RECORD: usize = 900;

/// Writes one record, without allocating. `level` is 0 for an emergency to 7 for debugging.
///
/// The kernel drops all but 10 records in 5 s for each open file, so each record gets its own.
pub fn write(level: u8, text: &str) -> io::Result<()> {
    let kmsg = rustix::fs::open(c"/dev/kmsg", OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
    let prefix = [b'<', b'0' + level, b'>'];
    rustix::io::writev(kmsg, &[IoSlice::new(&prefix), IoSlice::new(text.as_bytes()), IoSlice::new(b"\n")])?;
    Ok(())
}

/// Whether the kernel prints records of `level` on its consoles.
pub fn is_shown(level: u8) -> bool {
    let levels = super::attribute("/proc/sys/kernel/printk");
    levels
        .split('\t')
        .next()
        .and_then(|limit| limit.parse::<u64>().ok())
        .is_some_and(|limit| u64::from(level) < limit)
}
