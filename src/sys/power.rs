//! Ending the boot.

use std::time::Duration;

pub use nix::sys::reboot::RebootMode;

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
