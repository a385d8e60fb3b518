//! The boots that end where the root's init starts.

use rig::{Ab, Boot, Bus, Drive, Guest, Image, Initramfs, Kernel, Tree};

use crate::archives::{self, KERNEL};
use crate::runs::{self, Contender};
use crate::table::{Figure, Line};
use crate::timing::{self, INSTRUCTION_CLOCK, Log, Timing, costs};

pub const PLAIN_MODULES: &str = "virtio_blk,erofs";
pub const AB_MODULES: &str = "virtio_blk,erofs,dm-verity,ext4";
/// The fewest with which the emulated processor boots.
const PLAIN_FLOOR: &str = "virtio_blk crc32c_generic libcrc32c erofs";
const AB_FLOOR: &str = "dm-mod dm-bufio reed_solomon dm-verity crc16 mbcache jbd2 ext4";

/// Against a kernel that needs no initramfs, from its start to that of the root's init.
pub fn bare(runs: usize) -> Vec<Line> {
    let disk = &Image::gpt(&[("root", &timing::root().ext4("root", 16))]);
    let (modules, arguments) = (vec!["nvme,ext4".into()], vec!["--compress".into(), "zstd".into()]);
    let archive = Initramfs { kernel: Kernel::Cloud, modules, arguments, ..Initramfs::default() }.build();
    let least = archives::least(Kernel::Cloud, "nvme,ext4", "none");
    let time = |start: &dyn Fn(Boot) -> Boot| {
        let boot = Boot::new(
            Drive::new(&disk.clone(), Bus::Nvme),
            "quiet root=/dev/nvme0n1p1 rootfstype=ext4 rootwait ro",
        );
        let boot = boot.kernel(Kernel::Cloud).without_shortcuts().qemu(INSTRUCTION_CLOCK);
        Log::of(&start(boot).start().guest()).at("stopwatch:")
    };
    let contenders: [Contender<f64>; 3] =
        [&|| time(&Boot::without_initramfs), &|| time(&|boot| boot.initramfs(&archive.path())), &|| {
            time(&|boot| boot.initramfs(&least.path()))
        }];
    let [kernel, ours, least] = runs::in_pairs(runs, contenders).map(Figure::from_iter);
    vec![
        kernel.ms("no initramfs"),
        ours.ms("slotinit").over(&kernel),
        least.ms("with no feature, and `--compress none`").over(&kernel),
    ]
}

pub fn plain(runs: usize) -> Vec<Line> {
    let disk = &Image::gpt(&[("root", &timing::root().erofs())]);
    let archives = [
        archives::floor(PLAIN_FLOOR, Tree::empty()),
        archives::ours(PLAIN_MODULES, None),
        archives::least(KERNEL, PLAIN_MODULES, "zstd"),
        archives::peer("tiny-initramfs"),
        archives::peer("initramfs-tools"),
        archives::peer("dracut"),
    ];
    let cmdline = "root=/dev/vda1 rootfstype=erofs ro";
    let contenders = archives
        .each_ref()
        .map(|archive| move || Timing::of(&timing::boot(disk, archive, cmdline, INSTRUCTION_CLOCK)));
    let [floor, ours, least, tiny, tools, dracut] =
        costs(runs::in_pairs(runs, contenders.each_ref().map(|it| it as Contender<Timing>)));
    vec![
        ours.ms("slotinit"),
        floor.ms("the floor").under(&ours),
        tiny.ms("tiny-initramfs").under(&ours),
        tools.ms("initramfs-tools").under(&ours).at_most(1.0 / 4.0),
        dracut.ms("dracut").under(&ours).at_most(1.0 / 6.0),
        least.ms("slotinit with no feature").over(&floor),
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
    let fitted = archives::ours_for(&ab.disk, &ab.cmdline);
    let [floor, ours, fitted, default_set] =
        costs(runs::in_pairs(runs, [&time(&ab.floor), &time(&ab.ours), &time(&fitted), &time(&default_set)]));
    vec![
        floor.ms("the floor"),
        ours.ms("slotinit").over(&floor).at_most(1.05),
        fitted.ms("slotinit, built `--for` the disk").over(&floor).at_most(1.03),
        default_set.ms("slotinit, default module set").over(&floor).at_most(1.30),
    ]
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
