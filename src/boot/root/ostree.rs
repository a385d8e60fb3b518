//! Mounting a composefs, and the state that libostree looks for.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;

use rustix::io::Errno;

use super::runtime;
use super::stage::{self, Staging, named};
use crate::error::{Context, Result};
use crate::format::gvariant::{self, Value};
use crate::plan::{Base, Composefs, MountFlags, OSTREE_STATE, Place};
use crate::sys::{self, fs_verity, loop_device, mount};

/// In [`Base::Run`], until the overlay holds it.
const LOWER: &str = "/ostree/.private/cfsroot-lower";

/// `load_loop` is only called where erofs cannot mount a file, as before Linux 6.12.
pub fn compose(staging: &mut Staging, wanted: &Composefs, load_loop: impl FnOnce()) -> Result<()> {
    let (deployment, name) = staging.make_parent(&wanted.image)?;
    // What is measured is what is mounted: both go by this descriptor.
    let mut image = deployment.read(&name).context(&wanted.image)?;
    check_verity(wanted, &image)?;
    let mut header = [0; 12];
    let length = image.read(&mut header).context(format_args!("cannot read {}", wanted.image))?;
    let options = wanted.image_options(header.get(..length).unwrap_or_default())?;

    let lower = Base::Run.at(LOWER);
    staging.make(&lower)?;
    let lower = stage::path(&lower);
    let mount_image = |source: &str| mount::mount(source, &lower, "erofs", MountFlags::RDONLY, options);
    let mut mounted = mount_image(&format!("/proc/self/fd/{}", image.as_raw_fd()));
    if errno(&mounted) == Some(Errno::NOTBLK) {
        load_loop();
        if !sys::exists(loop_device::CONTROL) {
            return Err(Composefs::lacking_loop());
        }
        mounted = loop_device::attach(&image).and_then(|(path, _open)| mount_image(&path));
    }
    named(mounted).context(format_args!("{} as erofs", wanted.image))?;
    let outcome = mount_overlay(staging, wanted, &lower);
    let _ = mount::detach(&lower);
    outcome
}

fn check_verity(wanted: &Composefs, image: &File) -> Result<()> {
    if !wanted.requires_verity {
        return Ok(());
    }
    let measured = fs_verity::measure(image);
    match errno(&measured) {
        // Without a signature, only the objects must have it.
        Some(Errno::NODATA) if wanted.digest.is_none() => Ok(()),
        Some(Errno::NODATA | Errno::NOTTY | Errno::OPNOTSUPP) => Err(wanted.lacking_verity()),
        _ => wanted.check_digest(&measured.context(format_args!("cannot measure {}", wanted.image))?),
    }
}

fn mount_overlay(staging: &mut Staging, wanted: &Composefs, lower: &str) -> Result<()> {
    if staging.open(&wanted.objects)?.is_none() {
        return Err(error!(Missing, "{} does not exist", wanted.objects).advice("write the sysroot again"));
    }
    let (mut options, mut flags) = (String::from("metacopy=on,redirect_dir=on"), MountFlags::RDONLY);
    if let Some(layer) = &wanted.layer {
        options += &staging.layer_option(",upperdir", &layer.join("upper"))?;
        options += &staging.layer_option(",workdir", &layer.join("work"))?;
        flags = MountFlags::empty();
    }
    if wanted.requires_verity {
        options += ",verity=require";
    }
    let (root, objects) = (stage::directory(Base::Root), stage::path(&wanted.objects));
    let attempt = |separator: &str| {
        let options = format!("{options},lowerdir={lower}{separator}{objects}");
        mount::mount("composefs", root, "overlay", flags, &options)
    };
    // Before Linux 6.5 the objects are a layer like any other, whose directories the image hides.
    let mounted = match attempt("::") {
        refused if errno(&refused) == Some(Errno::INVAL) && wanted.requires_verity => {
            return Err(Composefs::old_overlay());
        }
        refused if errno(&refused) == Some(Errno::INVAL) => attempt(":"),
        other => other,
    };
    named(mounted).context("composefs as overlay")
}

fn errno<T>(outcome: &io::Result<T>) -> Option<Errno> {
    outcome.as_ref().err().and_then(Errno::from_io_error)
}

pub fn write_state(deployment: &Place, facts: &[(&'static str, Value)]) -> Result<()> {
    let found = rustix::fs::stat(stage::path(deployment)).context(deployment)?;
    let identity = ("backing-root-device-inode", Value::Pair(found.st_dev, found.st_ino));
    runtime::write(OSTREE_STATE, &gvariant::dictionary(&[&[identity], facts].concat()))
}
