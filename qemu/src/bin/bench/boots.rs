//! The boots that end where the root's init starts.

use rig::{Ab, Boot, Guest, Image, Tree};

use crate::archives::{self, KERNEL};
use crate::runs;
use crate::table::{Figure, Line};
use crate::timing::{self, INSTRUCTION_CLOCK, Timing, costs};

pub const PLAIN_MODULES: &str = "virtio_blk,erofs";
pub const AB_MODULES: &str = "virtio_blk,erofs,dm-verity,ext4";
/// The fewest with which the emulated processor boots.
pub const PLAIN_FLOOR: &str = "virtio_blk crc32c_generic libcrc32c erofs";
const AB_FLOOR: &str = "dm-mod dm-bufio reed_solomon dm-verity crc16 mbcache jbd2 ext4";

pub fn plain(runs: usize) -> Vec<Line> {
    let disk = Image::gpt(&[("root", &timing::root().erofs())]);
    let time = |archive: Image| {
        let (disk, cmdline) = (&disk, "root=/dev/vda1 rootfstype=erofs ro");
        move || Timing::of(&timing::boot(disk, &archive, cmdline, INSTRUCTION_CLOCK))
    };
    let [floor, ours, tiny, tools, dracut] = costs(runs::in_pairs(
        runs,
        [
            &time(archives::floor(PLAIN_FLOOR, Tree::empty())),
            &time(archives::ours(PLAIN_MODULES, None)),
            &time(archives::peer("tiny-initramfs")),
            &time(archives::peer("initramfs-tools")),
            &time(archives::peer("dracut")),
        ],
    ));
    vec![
        ours.ms("slotinit"),
        floor.ms("the floor").under(&ours).at_most(1.05),
        tiny.ms("tiny-initramfs").under(&ours),
        tools.ms("initramfs-tools").under(&ours).at_most(1.0 / 4.0),
        dracut.ms("dracut").under(&ours).at_most(1.0 / 6.0),
    ]
}

/// An A/B disk with verity that has had its first boot.
struct Settled {
    disk: Image,
    cmdline: String,
    floor: Image,
    ours: Image,
}

impl Settled {
    fn new() -> Self {
        let system = timing::root().erofs();
        let cmdline = format!("slotinit.slot=a roothash={}", system.append_verity(""));
        let (disk, ours) = (Ab::of_image(system).disk(), archives::ours(AB_MODULES, None));
        let first = Boot::new(&disk, &cmdline).kernel(KERNEL).initramfs(&ours.path()).start().guest();
        // The kernel's form has device numbers, which depend on the order of loading.
        let table = first.mapping("root").table;
        let words = Vec::from_iter(table.split(' '));
        let table = format!("{} 1 /dev/vda4 /dev/vda4 {}", words[1], words[6..].join(" "));
        first.power_off();
        let floor =
            archives::floor(&format!("{PLAIN_FLOOR} {AB_FLOOR}"), Tree::empty().file("/table", table));
        Self { disk, cmdline, floor, ours }
    }

    fn boot(&self, archive: &Image, qemu: &[&str]) -> Guest {
        timing::boot(&self.disk, archive, &self.cmdline, qemu)
    }
}

pub fn ab(runs: usize) -> Vec<Line> {
    let (ab, default_set) = (&Settled::new(), archives::ours("default", None));
    let time = |archive| move || Timing::of(&ab.boot(archive, INSTRUCTION_CLOCK));
    let [floor, ours, default_set] =
        costs(runs::in_pairs(runs, [&time(&ab.floor), &time(&ab.ours), &time(&default_set)]));
    vec![
        floor.ms("the floor"),
        ours.ms("slotinit").over(&floor).at_most(1.05),
        default_set.ms("slotinit, default module set").over(&floor).at_most(1.30),
    ]
}

pub fn smp(runs: usize) -> Vec<Line> {
    let ab = &Settled::new();
    let time = |archive| move || Timing::of(&ab.boot(archive, &["-smp", "2"]));
    let [floor, ours] = costs(runs::one_by_one(runs, [&time(&ab.floor), &time(&ab.ours)]));
    vec![floor.ms("the floor"), ours.ms("slotinit").over(&floor).at_most(0.85)]
}

pub fn memory(runs: usize) -> Vec<Line> {
    // The initramfs is a tmpfs or a ramfs. Only what is in /run should be left of either.
    const LEFT: &str = "echo >/proc/sys/vm/stat_refresh
        run=$(df -k /run | awk 'END { print $3 }')
        awk -v run=$run '/^(Shmem|Unevictable):/ { all += $2 } END { print all - run }' /proc/meminfo";
    let (ab, default_set) = (Settled::new(), archives::ours("default", None));
    let measure = || {
        let guest = ab.boot(&default_set, &[]);
        (Timing::of(&guest).peak_kib, guest.run(LEFT).parse::<f64>().unwrap())
    };
    let [runs] = runs::in_pairs(runs, [&measure]);
    vec![
        Figure::from_iter(runs.iter().map(|run| run.0)).kib("the init's peak").at_most(4096.0),
        Figure::from_iter(runs.iter().map(|run| run.1)).kib("left of the initramfs").at_most(0.0),
    ]
}
