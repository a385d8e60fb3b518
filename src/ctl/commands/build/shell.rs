//! Packs the debug shell.

use std::path::Path;

use super::image::Image;
use super::programs;
use crate::boot::process::shell::SHELL;
use crate::ctl::archive::Entry;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::Result;

/// Busybox tells an applet by the name that it runs under. `busybox NAME` reaches the rest.
const APPLETS: &str = "sh blkid blockdev cat chmod chroot cp cut dd df dmesg echo env fdisk find free grep head \
    hexdump insmod kill less ln losetup ls lsmod mkdir mknod modprobe more mount mv od poweroff ps readlink \
    reboot rm rmmod sed sha256sum sleep sort stat stty sync tail touch tr umount uname vi wc";

pub fn add(image: &mut Image, root: &Rootfs, busybox: &Path) -> Result<()> {
    let directory = SHELL.trim_end_matches("/sh");
    programs::add_libraries_for(image, root, busybox)?;
    image.copy(busybox, &format!("{directory}/busybox"), 0o755)?;
    for applet in APPLETS.split(' ') {
        image.archive.add(&format!("{directory}/{applet}"), Entry::link("busybox"))?;
    }
    Ok(())
}
