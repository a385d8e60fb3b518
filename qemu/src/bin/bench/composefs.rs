//! An OSTree deployment under composefs, against dracut with ostree-prepare-root.

use rig::{Image, Ostree, Tree};

use crate::archives::{self, KERNEL};
use crate::runs;
use crate::table::Line;
use crate::timing::{self, INSTRUCTION_CLOCK, Timing, whole_costs};

const CONFIG: (&str, &str) = ("/usr/lib/ostree/prepare-root.conf", "[composefs]\nenabled = yes\n");
const DRIVERS: &str = "virtio_blk crc32c_generic ext4 erofs overlay";

/// Debian testing's, cut down as the other peers are.
fn dracut() -> Image {
    let root = Tree::debian_testing().with_modules(KERNEL, DRIVERS).file(CONFIG.0, CONFIG.1);
    root.run("find lib/modules/ -name '*.xz' -exec xz -d {} +; depmod -b . $(ls lib/modules)");
    root.run_inside(&format!(
        "dracut --kver $(ls /lib/modules) --no-hostonly --no-early-microcode --nofscks --no-compress \
            --modules 'systemd systemd-initrd dracut-systemd rootfs-block udev-rules base kernel-modules ostree' \
            --drivers '{DRIVERS}' /archive"
    ));
    root.image("zstd -7 <archive >$IMAGE")
}

pub fn row(runs: usize) -> Vec<Line> {
    // dracut leaves /var and /boot to the real system, so here both do.
    let root = timing::root().with_blank_kernel().file("/etc/fstab", "LABEL=var /var ext4 defaults\n");
    let sysroot = Ostree::Testing.deploy(root, "main", "");
    let cmdline = &sysroot.entry_options();
    let disk = &sysroot.with("rm boot/loader").ext4("sysroot", 64);
    let time = |archive: Image| move || Timing::of(&timing::boot(disk, &archive, cmdline, INSTRUCTION_CLOCK));
    let ours = archives::ours("virtio_blk,ext4", Some(Tree::empty().file(CONFIG.0, CONFIG.1)));
    let [ours, dracut] = whole_costs(runs::in_pairs(runs, [&time(ours), &time(dracut())]));
    vec![ours.ms("slotinit"), dracut.ms("dracut with ostree-prepare-root").under(&ours).at_most(0.5)]
}
