//! Ending the boot in order after a fault, an abort or a stack overflow. The kernel would panic.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::sync::OnceLock;

use nix::libc;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use super::power::{self, RebootMode};
use super::{console, kmsg};

/// Has room for the registers of any processor, and for the handler.
const STACK_SIZE: usize = 64 << 10;

static MESSAGE: OnceLock<String> = OnceLock::new();
static MODE: OnceLock<RebootMode> = OnceLock::new();

/// Until the next `exec`, a crash prints `message` and reboots.
pub fn catch(message: String) {
    MESSAGE.get_or_init(|| message);
    guard_this_thread();
    let action = SigAction::new(SigHandler::Handler(crashed), SaFlags::SA_ONSTACK, SigSet::empty());
    for signal in [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGILL, Signal::SIGFPE, Signal::SIGABRT] {
        // SAFETY: `crashed` takes no lock, allocates nothing, and never goes back to the code that it interrupted.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

/// In place of the reboot.
pub fn end_with(mode: RebootMode) {
    MODE.get_or_init(|| mode);
}

/// Gives the handler a stack of its own, since the thread's may be what has run out.
pub fn guard_this_thread() {
    let memory: &mut [MaybeUninit<u8>] = Box::leak(Box::new_uninit_slice(STACK_SIZE));
    let stack = libc::stack_t { ss_sp: memory.as_mut_ptr().cast(), ss_flags: 0, ss_size: memory.len() };
    // SAFETY: the memory is never freed, and nothing else refers to it.
    unsafe { libc::sigaltstack(&stack, std::ptr::null_mut()) };
}

extern "C" fn crashed(_signal: c_int) {
    let message = MESSAGE.get().map_or("", String::as_str);
    let _ = kmsg::write_error(message);
    console::print(message);
    console::print("\n");
    power::end(MODE.get().copied().unwrap_or(RebootMode::RB_AUTOBOOT))
}
