//! What the kernel gave us for the real init: the words of its command line that it did not know.

use std::ffi::CStr;

pub struct Inherited {
    pub arguments: Vec<&'static CStr>,
    pub environment: Vec<&'static CStr>,
}
