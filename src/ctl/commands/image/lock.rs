//! The lock that keeps two updaters apart, Ghaf's own among them.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use crate::error::{Context, Result};

const PATH: &str = "/run/ota-update.lock";

/// It is held until the file is closed.
pub fn take() -> Result<File> {
    loop {
        let file = File::options().write(true).create(true).truncate(false).open(PATH);
        let mut file =
            file.context(format_args!("cannot open {PATH}")).map_err(|it| it.advice("run this as root"))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(cause).context(format_args!("cannot lock {PATH}")),
            Err(TryLockError::WouldBlock) => {
                let holder = fs::read_to_string(PATH).unwrap_or_default();
                let error = error!(System, "another updater holds {PATH}");
                return Err(holder
                    .lines()
                    .fold(error, |error, line| error.seen(line))
                    .advice("wait for it to end"));
            }
        }
        // Ghaf's deletes the file as it ends, and a lock on a deleted file keeps nobody out.
        if file.metadata().context(format_args!("cannot lock {PATH}"))?.nlink() > 0 {
            let holder = format!("pid={}\npurpose=slotctl image\n", std::process::id());
            file.set_len(0)
                .and_then(|()| file.write_all(holder.as_bytes()))
                .context(format_args!("cannot write {PATH}"))?;
            return Ok(file);
        }
    }
}
