//! Threads that nobody names or joins. The standard library's would cost the smallest init 10 KiB.

use std::ffi::c_void;
use std::io;
use std::mem::MaybeUninit;

use nix::libc;

/// The least that every C library allows.
const STACK_SIZE: usize = 128 << 10;

type Work = Box<dyn FnOnce() + Send>;

/// Runs `work` beside the caller.
pub fn spawn(work: Work) -> io::Result<()> {
    let work = Box::into_raw(Box::new(work));
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are set up first, and the new thread alone gets `work`.
    let errno = unsafe {
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setstacksize(attributes, STACK_SIZE);
        libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED);
        let errno = libc::pthread_create(thread.as_mut_ptr(), attributes, start, work.cast());
        libc::pthread_attr_destroy(attributes);
        errno
    };
    if errno != 0 {
        // SAFETY: no thread has got it after all.
        drop(unsafe { Box::from_raw(work) });
        return Err(io::Error::from_raw_os_error(errno));
    }
    Ok(())
}

extern "C" fn start(work: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` has boxed it for this thread.
    let work = unsafe { Box::from_raw(work.cast::<Work>()) };
    work();
    std::ptr::null_mut()
}
