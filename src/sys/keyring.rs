//! The kernel's keyring, so that a key never appears in a dm table.

use std::ffi::{CString, c_long};
use std::io;

use nix::errno::Errno;
use nix::libc;

/// Neither our children nor the real init inherit this one.
const THREAD_KEYRING: c_long = -1;
const INVALIDATE: c_long = 21;

/// A `logon` key, which only the kernel can read. Dropping it destroys it.
pub struct Key {
    serial: c_long,
    /// What a dm-crypt table has in place of the key.
    pub reference: String,
}

impl Key {
    pub fn add(name: &str, secret: &[u8]) -> io::Result<Self> {
        let description = format!("slotinit:{name}");
        let terminated = CString::new(description.as_str())?;
        // SAFETY: two C strings and a buffer with its length, all of which outlive the call.
        let serial = Errno::result(unsafe {
            libc::syscall(
                libc::SYS_add_key,
                c"logon".as_ptr(),
                terminated.as_ptr(),
                secret.as_ptr(),
                secret.len(),
                THREAD_KEYRING,
            )
        })?;
        Ok(Self { serial, reference: format!(":{}:logon:{description}", secret.len()) })
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        // SAFETY: this operation takes no pointer.
        unsafe { libc::syscall(libc::SYS_keyctl, INVALIDATE, self.serial) };
    }
}
