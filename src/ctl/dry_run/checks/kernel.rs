//! Whether the initramfs and the root were made for the kernel that is beside them.

use super::handover::may_run_together;
use crate::ctl::dry_run::inputs::initramfs::Initramfs;
use crate::ctl::read::kernel_image::Identity;
use crate::error::Result;
use crate::files::Files;
use crate::format::modules::MODULES;

pub fn check_fits_initramfs(kernel: &Identity, initramfs: &Initramfs) -> Result<()> {
    let Identity { architecture, release } = kernel;
    let is_too_wide = |own: &str| own.contains("64") && !architecture.contains("64");
    if let Some(own) =
        initramfs.architecture().filter(|own| !may_run_together(own, architecture) || is_too_wide(own))
    {
        return Err(error!(
            Invalid,
            "the initramfs is for {own}, but the kernel beside it is for {architecture}"
        )
        .advice(format!("build it with an --init for {architecture}")));
    }
    let packed = (initramfs as &dyn Files).list(MODULES)?;
    if !packed.is_empty() && !packed.contains(release) {
        return Err(error!(
            Invalid,
            "the initramfs has modules for {}, but the kernel is {release}",
            packed.join(" and ")
        )
        .advice("build the initramfs with this kernel's modules"));
    }
    Ok(())
}

/// A kernel whose initramfs has no modules may need none.
pub fn lack_of_modules(
    Identity { release, .. }: &Identity,
    initramfs: &dyn Files,
    root: &dyn Files,
) -> Option<String> {
    let list = |files: &dyn Files, path| files.list(path).unwrap_or_default();
    let own = [list(root, MODULES), list(root, "/usr/lib/modules")].concat();
    let needs_some = !own.is_empty() || !list(initramfs, MODULES).is_empty();
    (needs_some && !own.contains(release))
        .then(|| format!("the root has no modules for its kernel, {release}"))
}
