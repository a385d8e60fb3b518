//! The kernel's log. It drops all but 10 records in 5 s for each open file, so each record opens its own.

use std::io::{self, IoSlice};

use kernlog::KernelLog;
use log::{Level, Log, Record};
use rustix::fs::{Mode, OFlags};

/// The kernel refuses a record of about 1 KiB.
pub const MAX_RECORD: usize = 900;

/// Writes one record, after `init[PID]: `.
pub fn write(level: Level, text: &str) -> io::Result<()> {
    KernelLog::new()?
        .log(&Record::builder().level(level).target("init").args(format_args!("{text}")).build());
    Ok(())
}

/// Writes one record as it is, without allocating.
pub fn write_error(text: &str) -> io::Result<()> {
    let kmsg = rustix::fs::open(c"/dev/kmsg", OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::writev(kmsg, &[IoSlice::new(b"<3>"), IoSlice::new(text.as_bytes()), IoSlice::new(b"\n")])?;
    Ok(())
}

/// Whether the kernel prints errors on its consoles.
pub fn shows_errors() -> bool {
    let levels = super::attribute("/proc/sys/kernel/printk");
    levels.split('\t').next().and_then(|limit| limit.parse::<u64>().ok()).is_some_and(|limit| limit > 3)
}
