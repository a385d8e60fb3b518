//! The factory reset: emptying the data partition, where its marker asks for that.

use std::ffi::CStr;

use super::stage::Staging;
use super::tree::{remove, remove_contents, unprotect};
use crate::error::{Context, Reason, Result};
use crate::plan::{Base, RESET_MARKER};

/// The marker goes last, so a reset that is cut short starts again.
pub fn if_asked(staging: &mut Staging, keep: &[String]) -> Result<()> {
    let top = staging.make(&Base::Data.top())?;
    if top.stat(RESET_MARKER).context("cannot read the data partition")?.is_none() {
        return Ok(());
    }
    log::warn!("factory reset: emptying the data partition");
    let is_kept = |name: &CStr| keep.iter().any(|kept| kept.as_bytes() == name.to_bytes());
    let is_spared = |name: &CStr| name == RESET_MARKER || name == c"lost+found" || is_kept(name);
    let empty = || {
        unprotect(&top);
        remove_contents(&top, is_spared)?;
        // What a checker has recovered is the old owner's data too.
        match top.enter(c"lost+found") {
            _ if is_kept(c"lost+found") => {}
            Ok(recovered) => {
                unprotect(&recovered);
                remove_contents(&recovered, |_| false)?;
            }
            Err(_) => remove(&top, c"lost+found")?,
        }
        rustix::fs::syncfs(&top)?;
        remove(&top, RESET_MARKER)?;
        top.sync()
    };
    empty()
        .context("the reset stopped part of the way")
        .map_err(|error| error.because(Reason::ResetUnfinished))
}
