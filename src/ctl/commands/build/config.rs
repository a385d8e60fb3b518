//! Which config is packed, and the keys for seals that it names.

use super::image::Image;
use super::rootfs;
use crate::ctl::host::output;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::Result;
use crate::files::Files;
use crate::format::text;
use crate::settings::{CONFIG, DEFAULTS, canonical_key};

/// Packs the root's config unless the user has given one, and says which counts.
pub fn add(image: &mut Image, root: &Rootfs) -> Result<()> {
    let (files, own): (&dyn Files, _) = (root, root.locate(CONFIG));
    let own = own.display();
    if let Some(given) = image.source_of(CONFIG) {
        let is_another = |bytes: Vec<u8>| Some(&bytes[..]) != image.archive.data(CONFIG);
        if files.read(CONFIG).ok().flatten().is_some_and(is_another) {
            output::note(format_args!("the config is {}, in place of {own}", given.display()));
        }
    } else {
        // It may have asked for verity, so no image is better than one without it.
        rootfs::check_link(root, CONFIG)?;
        rootfs::add_file(image, root, CONFIG)?;
        if image.has(CONFIG) {
            output::note(format_args!("the config is {own}"));
        }
    }
    if !image.has(DEFAULTS) && files.follow(DEFAULTS)?.is_some() {
        output::warn(
            error!(
                Invalid,
                "{} is not packed: slotctl writes that file itself",
                root.locate(DEFAULTS).display()
            )
            .advice(format!("move its settings to {CONFIG}")),
        );
    }
    verity_keys(image).iter().try_for_each(|path| rootfs::add_file(image, root, path))
}

/// The init's own parser needs them packed, and reports any fault of the file afterwards.
fn verity_keys(image: &Image) -> Vec<String> {
    let lines = text::lines(CONFIG, image.archive.data(CONFIG).unwrap_or_default()).unwrap_or_default();
    let assignments = lines.iter().filter_map(|line| line.assignment().ok());
    let keys = assignments.filter(|(key, _)| canonical_key(key) == "verity_key");
    keys.map(|(_, path)| path.into()).collect()
}
