//! The hardware watchdog.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Write};

use nix::{request_code_read, request_code_readwrite};

/// `WDIOF_MAGICCLOSE`.
const STOPS_ONLY_WHEN_TOLD: u32 = 0x100;

/// Opening it arms it.
pub struct Watchdog(File);

impl Watchdog {
    pub fn open() -> io::Result<Self> {
        let open = |path| File::options().write(true).open(path);
        // A driver that is older than the kernel's watchdog core has only the second.
        open("/dev/watchdog0").or_else(|_| open("/dev/watchdog")).map(Self)
    }

    pub fn stays_armed_when_closed(&self) -> bool {
        // `struct watchdog_info`: the options, the firmware's version, and a name of 32 bytes.
        let mut info = [0_u32; 10];
        // SAFETY: WDIOC_GETSUPPORT writes one such structure.
        let _ = unsafe {
            super::ioctl(&self.0, request_code_read!(b'W', 0, size_of::<[u32; 10]>()), &raw mut info)
        };
        info[0] & STOPS_ONLY_WHEN_TOLD != 0
    }

    pub fn set_timeout(&self, seconds: u32) -> io::Result<()> {
        let mut seconds = c_int::try_from(seconds).unwrap_or(c_int::MAX);
        // SAFETY: WDIOC_SETTIMEOUT reads and writes one int.
        unsafe {
            super::ioctl(&self.0, request_code_readwrite!(b'W', 6, size_of::<c_int>()), &raw mut seconds)
        }
    }

    /// What the hardware made of the timeout, in seconds.
    pub fn timeout(&self) -> io::Result<u32> {
        let mut seconds: c_int = 0;
        // SAFETY: WDIOC_GETTIMEOUT writes one int.
        unsafe { super::ioctl(&self.0, request_code_read!(b'W', 7, size_of::<c_int>()), &raw mut seconds) }?;
        Ok(seconds.unsigned_abs())
    }

    pub fn feed(&self) -> io::Result<()> {
        (&self.0).write_all(b"\0")
    }

    /// Stops it, unless its driver forbids that.
    pub fn disarm(self) -> io::Result<()> {
        (&self.0).write_all(b"V")
    }
}
