//! The end of a boot that cannot go on: say why, leave the disks clean, and do as the user chose.

use std::sync::OnceLock;

use super::inherited::Inherited;
use super::{failed_boots, logging, shell, supervisor, watchdog};
use crate::boot::root::stage;
use crate::boot::volumes::mapper;
use crate::error::Error;
use crate::format::columns;
use crate::format::console_record::{Event, TAG};
use crate::settings::{OnFailure, Settings};
use crate::sys::power::{self, RebootMode};
use crate::sys::{self, crash, mount, process};

static POLICY: OnceLock<OnFailure> = OnceLock::new();

pub fn configure(settings: &'static Settings) {
    failed_boots::configure(settings);
    let is_forbidden = settings.on_failure == OnFailure::Shell && settings.locked;
    POLICY.get_or_init(|| if is_forbidden { OnFailure::Reboot } else { settings.on_failure });
    crash::end_with(mode());
}

/// Makes a fault of our own end like any other failure, and not in a kernel panic.
pub fn catch_crashes() {
    std::panic::set_hook(Box::new(|panic| {
        fail(
            &error!(System, "slotinit {}", panic.to_string().replace('\n', " "))
                .seen(format!("last step: {}", supervisor::step()))
                .advice("this is a bug: please report it"),
            None,
        )
    }));
    crash::catch(format!("{TAG}{}slotinit crashed, or ran out of memory", Event::Failed.keyword()));
    #[cfg(feature = "luks")]
    crate::format::luks::on_thread_start(crash::guard_this_thread);
}

pub fn fail(error: &Error, inherited: Option<&Inherited>) -> ! {
    announce(error);
    end(inherited)
}

/// Before anything that could get stuck.
pub fn announce(error: &Error) {
    logging::boot_failed(error);
    failed_boots::note_failure(error);
    supervisor::allow_ending();
}

/// With `inherited`, leaving a debug shell starts the boot again.
pub fn end(inherited: Option<&Inherited>) -> ! {
    failed_boots::record();
    let tries_again = POLICY.get() == Some(&OnFailure::Shell) && shell::open("leave it to boot again");
    supervisor::allow_ending();
    unmount();
    if let Some(Inherited { arguments, environment }) = inherited.filter(|_| tries_again) {
        mapper::remove_ours();
        log::error!("cannot start again: {}", process::exec(c"/proc/self/exe", arguments, environment));
    }
    let mode = mode();
    if mode != RebootMode::RB_AUTOBOOT {
        watchdog::disarm();
    }
    power::end(mode)
}

pub fn mode() -> RebootMode {
    match POLICY.get() {
        Some(OnFailure::PowerOff) => RebootMode::RB_POWER_OFF,
        Some(OnFailure::Halt) => RebootMode::RB_HALT_SYSTEM,
        _ => RebootMode::RB_AUTOBOOT,
    }
}

/// Read-only first: that cleans a file system even if it cannot be unmounted, as `/` cannot.
fn unmount() {
    for line in sys::attribute("/proc/mounts").lines().rev() {
        if let [source, target, ..] = columns::split(line).as_slice()
            && source.starts_with("/dev/")
        {
            let _ = mount::make_read_only(target);
        }
    }
    stage::detach_all();
}
