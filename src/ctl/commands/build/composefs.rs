//! What prepare-root.conf calls for in the image.

use super::image::Image;
use super::rootfs;
use crate::ctl::read::kernel_features;
use crate::ctl::read::modules::Kernel;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::Result;
use crate::layout::ostree::options::{Options, Wish};
use crate::layout::ostree::signature;
use crate::plan::Composefs;
use crate::settings::{Layout, Settings};

/// Packs the binding key, refuses a config that cannot boot, and gives the modules that it needs.
pub fn prepare(
    image: &mut Image,
    rootfs: Option<&Rootfs>,
    kernel: Option<&Kernel>,
    settings: &Settings,
) -> Result<Vec<&'static str>> {
    if settings.layout.is_some_and(|layout| layout != Layout::Ostree) {
        return Ok(Vec::new());
    }
    let options = Options::read(settings, &image.archive, None)?;
    // Even unasked, since the command line may ask for `signed`.
    if let Some(rootfs) = rootfs {
        rootfs::add_file(image, rootfs, &options.key_path)?;
    }
    if options.is_signed {
        signature::keys(&image.archive, &options.key_path)?;
    }
    if options.composefs == Wish::No {
        options.check_no_root_layer()?;
        return Ok(Vec::from_iter(options.transient_etc.then_some("overlay")));
    }
    let mut modules = vec!["erofs", "overlay"];
    let Some(kernel) = kernel else { return Ok(modules) };
    if options.requires_verity && kernel_features::lacks_overlay_verity(&kernel.release) {
        return Err(Composefs::old_overlay().about(&kernel.release));
    }
    let index = kernel.index();
    let absent = modules.iter().find(|name| kernel.names_for(&index, name).is_empty());
    if let Some(name) = absent.filter(|_| options.composefs == Wish::Yes && !kernel.builtin.is_empty()) {
        return Err(error!(Unsupported, "composefs needs {name}, which Linux {} lacks", kernel.release)
            .advice("build the kernel with it, or set composefs.enabled = no"));
    }
    // Mounting a file without it is an option of the kernel.
    modules.push("loop");
    Ok(modules)
}
