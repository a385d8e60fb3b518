//! The init's threads.

use std::{io, thread};

use crate::sys::crash;

/// A hundred modules may load at once, in the address space of a 32-bit board.
const STACK_SIZE: usize = 256 << 10;

/// Runs `work` beside the caller. Nobody waits for its end.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let guarded = || {
        crash::guard_this_thread();
        work();
    };
    thread::Builder::new().stack_size(STACK_SIZE).spawn(guarded).map(drop)
}
