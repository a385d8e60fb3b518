//! Takes a sync out of the very init that ships, to show that the power cut tests would notice.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};

/// The probe does this when the kernel starts it under this name, by `rdinit=`.
pub const NAME: &str = "/without-syncfs";
/// On x86_64.
const SYNCFS: i64 = 306;

pub fn start_init_without_syncfs() -> io::Result<()> {
    let pretend = SeccompAction::Errno(0);
    let filter =
        SeccompFilter::new([(SYNCFS, Vec::new())].into(), SeccompAction::Allow, pretend, TargetArch::x86_64);
    let program = filter.and_then(BpfProgram::try_from).map_err(io::Error::other)?;
    seccompiler::apply_filter(&program).map_err(io::Error::other)?;
    Err(Command::new("/init").exec())
}
