//! The program's entry point.

use std::ffi::{CStr, c_char};

/// Defines `main` for a `#![no_main]` binary that is the init.
///
/// Rust's own start-up aborts where the standard descriptors are closed and there is no /dev/null.
/// That is how the kernel starts an init whose archive has no /dev/console.
#[macro_export]
macro_rules! init_main {
    () => {
        #[allow(unsafe_code)]
        // SAFETY: the binary is `no_main`, so it has no other symbol of this name.
        #[unsafe(no_mangle)]
        extern "C" fn main(
            _: ::std::ffi::c_int,
            argv: $crate::CList,
            envp: $crate::CList,
        ) -> ::std::ffi::c_int {
            $crate::init(argv, envp).into()
        }
    };
}

/// `argv` or `envp`. Only the C library can make one, by calling `main`.
#[repr(transparent)]
pub struct CList(*const *const c_char);

impl CList {
    pub(crate) fn strings(&self) -> Vec<&'static CStr> {
        // SAFETY: the list ends with a null pointer, and we stop there.
        let pointers =
            (0..).map(|index| unsafe { *self.0.add(index) }).take_while(|pointer| !pointer.is_null());
        // SAFETY: each entry is a C string that lasts as long as the process.
        pointers.map(|pointer| unsafe { CStr::from_ptr(pointer) }).collect()
    }
}
