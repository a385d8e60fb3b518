//! Ending the boot, on purpose or after a crash.

use std::ffi::c_int;
use std::time::Duration;

pub use nix::sys::reboot::RebootMode;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// Never returns, since the kernel panics if PID 1 ends.
pub fn end(mode: RebootMode) -> ! {
    rustix::fs::sync();
    super::console::drain();
    end_unsynced(mode)
}

pub fn end_unsynced(mode: RebootMode) -> ! {
    loop {
        let _ = nix::sys::reboot::reboot(mode);
        std::thread::sleep(Duration::MAX);
    }
}

/// Asks no driver and writes nothing out, so nothing can hold it up. Returns if the kernel lacks SysRq.
pub fn force_reboot() {
    let _ = std::fs::write("/proc/sysrq-trigger", "b");
}

/// Calls `handler` on a fault or an abort, until the next `exec`. It must not allocate or return.
pub fn on_crash(handler: extern "C" fn(c_int)) {
    let action = SigAction::new(SigHandler::Handler(handler), SaFlags::empty(), SigSet::empty());
    for signal in [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGILL, Signal::SIGFPE, Signal::SIGABRT] {
        // SAFETY: the handler makes only system calls, and never goes back to the code it interrupted.
        let _ = unsafe { sigaction(signal, &action) };
    }
}
