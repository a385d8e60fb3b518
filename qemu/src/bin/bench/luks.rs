//! Debian under verity, with its state inside LUKS, as far as systemd's local-fs.target.

use rig::{Ab, Boot, Image, Tree};

use crate::archives::{self, KERNEL};
use crate::boots::AB_MODULES;
use crate::runs;
use crate::table::{Figure, Line};
use crate::timing::{self, INSTRUCTION_CLOCK};

/// What our init does by itself.
const FSTAB: &str = "\
/dev/mapper/data /persistent ext4 noatime
/persistent/slots/system_a/var /var none bind
/persistent/home /home none bind
/persistent/log/journal /var/log/journal none bind
";

pub fn row(runs: usize) -> Vec<Line> {
    let root = Tree::debian();
    let data = Tree::empty().with(&format!(
        "mkdir -p slots/system_a home log/journal common/etc
         cp -a {:?}/var slots/system_a
         printf '%032d\n' 1 >common/etc/machine-id",
        root.path()
    ));
    let system_a = root.erofs();
    let system_b = root.file("/etc/fstab", FSTAB).erofs();
    let ours = format!("slotinit.slot=a roothash={}", system_a.append_verity(""));
    let (offset, hash) = (system_b.size(), system_b.append_verity(""));
    let theirs = format!("root=/dev/mapper/root rootfstype=erofs verity_hash={hash} verity_offset={offset}");
    let disk = &Ab { system_a, system_b, persistent: data.ext4("PERSISTENT", 96).luks("") }.disk();

    let time = |archive: Image, cmdline: String| {
        move || {
            let guest = timing::boot(disk, &archive, &cmdline, INSTRUCTION_CLOCK);
            assert_eq!(guest.mount("/var/log/journal").source, "/dev/mapper/data");
            guest.mapping("root").table.says("verity");
            let reached = guest.run("systemctl show -P ActiveEnterTimestampMonotonic local-fs.target");
            reached.parse::<f64>().unwrap() / 1e3
        }
    };
    let keys = Tree::empty().file("/etc/crypttab", "data /dev/vda6 /key").file("/key", Image::KEY);
    let archive = archives::ours(&format!("{AB_MODULES},dm-crypt"), Some(keys));
    // An image's first boot merges /var, which the peer never does.
    Boot::new(disk, &ours).kernel(KERNEL).initramfs(&archive.path()).start().guest().power_off();
    let ours = time(archive, ours);
    let theirs = time(archives::peer("initramfs-tools-luks"), theirs);
    let [ours, theirs] = runs::in_pairs(runs, [&ours, &theirs]).map(Figure::from_iter);
    vec![theirs.ms("initramfs-tools"), ours.ms("slotinit").over(&theirs).at_most(1.0)]
}
