//! The power fails in the middle of each piece of work that writes, and the next boot finishes it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rig::{Ab, Arch, Boot, Drive, Guest, Image, Initramfs, Tree, WriteLog, host};

use crate::encryption::encrypting_root;
use crate::failed_boots::failures;
use crate::growth::{data_mebibytes, encrypted_data_disk};
use crate::repair::{self, BEYOND_REPAIR, UNATTACHED_INODE, damaged};
use crate::root_tools::mounted_mebibytes;

const PIECES_OF_WORK: usize = 11;
const CMDLINE: &str = "slotinit.slot=a";
const SHARED: (&str, &str) = ("/etc/rpi-image-gen/slot-shared.d/app.conf", "Version=1\nPath=/srv/app\n");

struct Work {
    disk: Image,
    initramfs: Image,
    /// Asserts that the work is whole, and that nothing was lost.
    check: Box<dyn Fn(&Guest)>,
}

impl Work {
    fn new(disk: Image, config: &str, check: impl Fn(&Guest) + 'static) -> Self {
        let mut initramfs = Initramfs {
            modules: vec!["virtio_pci,virtio_blk,erofs,ext4,f2fs,dm-crypt".into()],
            ..Default::default()
        };
        initramfs.add_file("/etc/slotinit.conf", config);
        initramfs.add_file("/without-syncfs", std::fs::read(host::program("probe", Arch::X86_64)).unwrap());
        initramfs.add_file("/key", Image::KEY);
        initramfs.add_file("/etc/crypttab", "vault PARTLABEL=vault /key");
        initramfs.files = initramfs.files.map(|files| files.with("chmod +x without-syncfs"));
        Self { disk, initramfs: initramfs.build(), check: Box::new(check) }
    }

    fn boot(&self, drive: impl Into<Drive>, words: &str) -> Guest {
        let boot = Boot::new(drive, format!("{CMDLINE} {words}")).initramfs(&self.initramfs.path());
        // The derivation of a new key is sized by the memory, and slow here.
        boot.qemu(["-m", "192"]).start().guest()
    }

    /// The writes of a boot that does all of the work.
    fn record(&self, words: &str) -> WriteLog {
        let log = Image::blank(0);
        self.boot(Drive::from(&self.disk.clone()).logged(&log), words).is_healthy_in("a");
        WriteLog::read(&log)
    }

    fn recover(&self, disk: &Image) -> Guest {
        let guest = self.boot(disk, "");
        (self.check)(guest.is_healthy_in("a"));
        assert_eq!(guest.run("find /persistent -name '.slotinit-*'"), "");
        guest.run("dmesg").lacks("EXT4-fs error");
        guest
    }

    /// The cuts are spread evenly over the flushes of the work, all before its last.
    fn survives_cuts(&self, name: &str) {
        self.survives_cuts_of(&self.record(""), name);
    }

    fn survives_cuts_of(&self, log: &WriteLog, name: &str) {
        let cuts = std::env::var("POWER_CUTS")
            .map_or(22, |count| count.parse::<usize>().unwrap())
            .div_ceil(PIECES_OF_WORK);
        assert!(log.flushes() > 4, "mounting alone would flush that often");
        for cut in 0..cuts {
            let flushes = (2 * cut + 1) * log.flushes() / (2 * cuts);
            println!("{name}: cut {cut}, after {flushes} of {} flushes", log.flushes());
            self.recover(&log.cut(&self.disk, flushes, cut as u64));
        }
    }
}

/// Twelve files of up to 200 KiB, whose every line says `version`.
fn files(directory: &str, version: &str) -> String {
    format!(
        "mkdir -p {directory}/sub; for n in 1 2 3 4 5 6; do seq $((n * n * 500)) | sed 's/^/{version} /' | tee {directory}/$n >{directory}/sub/$n; done"
    )
}

fn checksums(directory: &str) -> String {
    format!("cd {directory}; find . -type f | sort | xargs md5sum")
}

fn seeding() -> Work {
    let root = Tree::probe().with(&files("var/lib", "var")).with(&files("home/user", "home"));
    let expected = [root.run(&checksums("var/lib")), root.run(&checksums("home"))];
    let data = Tree::empty().file("/precious", "kept").ext4("PERSISTENT", 32);
    Work::new(Ab::of(&root).with_data(data).disk(), "", move |guest| {
        assert_eq!([guest.run(&checksums("/var/lib")), guest.run(&checksums("/home"))], expected);
        assert_eq!(guest.run("cat /persistent/precious; wc -c </etc/machine-id"), "kept33");
    })
}

/// A disk that has booted `root` once, and then run `script`.
fn in_use(root: &Tree, script: &str) -> Image {
    let disk = Ab::of_image(root.erofs().padded(16)).disk();
    let guest = Boot::new(&disk, CMDLINE).boots();
    guest.run(script);
    guest.power_off();
    disk
}

#[test]
fn during_seeding() {
    seeding().survives_cuts("seeding");
}

#[test]
fn the_rig_notices_a_missing_sync() {
    let work = seeding();
    let log = work.record("rdinit=/without-syncfs");
    let disk = log.cut(&work.disk, log.flushes() - 1, 0);
    let outcome = catch_unwind(AssertUnwindSafe(|| drop(work.recover(&disk))));
    let empty_file = "d41d8cd98f00b204e9800998ecf8427e";
    assert!(outcome.unwrap_err().downcast::<String>().unwrap().contains(empty_file));
}

#[test]
fn during_a_push() {
    let root = Tree::probe().file(SHARED.0, SHARED.1).with(&files("srv/app", "old"));
    let disk = in_use(
        &root,
        "cd /srv/app; echo one >2; echo two >sub/5; echo three >../../persistent/shared/srv/app/own",
    );
    let root =
        root.with(&files("srv/app", "new")).with("rm srv/app/3; mkdir srv/app/3; echo inner >srv/app/3/file");
    disk.flash(4, &root.erofs());
    let expected = root.file("/srv/app/own", "three\n").run(&checksums("srv/app"));
    let check = move |guest: &Guest| {
        assert_eq!(guest.run(&checksums("/srv/app")), expected);
        assert_eq!(
            guest.run("cd /persistent/slotinit/replaced/srv/app; cat 2 sub/5; find . -type f | wc -l"),
            "one\ntwo\n3"
        );
    };
    Work::new(disk, "", check).survives_cuts("push");
}

#[test]
fn during_a_merge_and_the_sharing_of_var() {
    let release = |version| Tree::probe().with(&files("etc/app", version)).with(&files("var/lib", version));
    let (old, new) = (
        release("old"),
        release("new").with("rm etc/app/3; mv etc/app/sub etc/app/3; echo file >etc/app/sub"),
    );
    let data = Tree::empty()
        .file("/slots/system_a/var/stale", "kept")
        .with("touch -d 2001-01-01 slots/system_a/var/{stale,}");
    let disk =
        Ab { system_a: new.erofs(), system_b: old.erofs(), persistent: data.ext4("PERSISTENT", 32) }.disk();
    let guest = Boot::new(&disk, "slotinit.slot=b slotinit.merge=/etc").boots();
    guest.run("echo own | tee /etc/app/2 /var/lib/2");
    guest.power_off();
    let new = new.with("echo own | tee etc/app/2 var/lib/2");
    let expected = [new.run(&checksums("etc/app")), new.run(&checksums("var/lib"))];
    let check = move |guest: &Guest| {
        assert_eq!([guest.run(&checksums("/etc/app")), guest.run(&checksums("/var/lib"))], expected);
        assert_eq!(guest.status["conflicts"], serde_json::json!(["/etc/app/2"]));
        assert_eq!(guest.run("cat /persistent/slots/system_a/var.old/stale"), "kept");
    };
    Work::new(disk, "merge = /etc\nvar = shared", check).survives_cuts("merge");
}

#[test]
fn during_a_reset() {
    let root = Tree::probe().with(&files("var/lib", "factory"));
    let wear = format!(
        "{}; {}; cd /persistent; echo kept >serial; touch factory-reset",
        files("/var/lib", "used"),
        files("/home", "used")
    );
    let expected = root.run(&checksums("var/lib"));
    let check = move |guest: &Guest| {
        assert_eq!(guest.run(&checksums("/var/lib")), expected);
        assert_eq!(
            guest.run("ls /home; cat /persistent/serial; test ! -e /persistent/factory-reset"),
            "kept"
        );
    };
    Work::new(in_use(&root, &wear), "reset_keep = serial", check).survives_cuts("reset");
}

/// Data with nothing left to seed, so that every write is for the growth, and a check that it has grown.
fn settled_data(mebibytes: u64) -> (Tree, impl Fn(&Guest)) {
    let data = Tree::empty()
        .with(&files("home", "kept"))
        .with("mkdir -p log/journal slots/system_a/var/log/journal")
        .file("/common/etc/machine-id", "1".repeat(32));
    let expected = data.run(&checksums("home"));
    (data, move |guest: &Guest| {
        assert_eq!(guest.run(&checksums("/home")), expected);
        assert!(data_mebibytes(guest) > mebibytes, "{}", guest.log);
    })
}

#[test]
fn during_growth() {
    let (data, check) = settled_data(350);
    let disk = encrypted_data_disk(&data.ext4("PERSISTENT", 32)).padded(400);
    let uuid = disk.partition(3).run("cryptsetup luksUUID $IMAGE");
    let config = format!("grow = yes\ncmdline = rd.luks.name={uuid}=userdata_crypt rd.luks.key=/key");
    Work::new(disk, &config, check).survives_cuts("growth");
}

/// A read-only mount overlooks missing descriptors only with large blocks. With small ones, this much
/// growth also takes several transactions, and outgrows the descriptors' reserved blocks.
#[test]
fn between_a_grown_superblock_and_its_group_descriptors() {
    const BLOCK_COUNT: std::ops::Range<usize> = 4..8;
    for (options, is_rewound) in [("-b 4096", false), ("-b 1024 -E resize=1G", true)] {
        let (data, check) = settled_data(2000);
        let data = data.image(&format!("mke2fs -q -t ext4 {options} -d . $IMAGE 32M"));
        let disk = Image::gpt(&[("system_a", &Tree::probe().erofs()), ("persistent", &data)]).padded(2048);
        let start: u64 = disk.run("partx -g -o START -n 2 $IMAGE").trim().parse().unwrap();
        let work = Work::new(disk, "grow = yes", check);
        let torn = work.record("").tear(&work.disk, start * 512 + 1024, BLOCK_COUNT);

        let guest = work.recover(&torn);
        assert_eq!(guest.log.contains("going back to the size before"), is_rewound, "{}", guest.log);
        guest.power_off();
        torn.partition(2).run("e2fsck -fn $IMAGE; cmp -n 1024 $IMAGE /dev/zero");
    }
}

#[test]
fn during_formatting() {
    let root = Tree::probe().tools("mke2fs mkfs.f2fs");
    for fstype in ["ext4", "f2fs"] {
        let disk = Ab::of(&root).with_data(Image::blank(32)).disk().padded(200);
        let check = move |guest: &Guest| {
            assert_eq!(guest.mount("/var").fstype, fstype);
            assert!(mounted_mebibytes(guest) > 120);
        };
        Work::new(disk, &format!("format = yes\ngrow = yes\ndata_fstype = {fstype}"), check)
            .survives_cuts(fstype);
    }
}

#[test]
fn during_encryption() {
    let disk =
        Image::gpt(&[("system_a", &encrypting_root().erofs()), ("vault", &Image::blank(32))]).padded(200);
    let check = |guest: &Guest| {
        assert_eq!(guest.mount("/var").source, "/dev/mapper/vault");
        assert!(mounted_mebibytes(guest) > 120);
        guest.log.lacks("header");
        guest.run("cryptsetup luksDump /dev/vda2").says("  0: luks2").lacks("  1: luks2");
    };
    Work::new(disk, "format = yes\ngrow = yes\ndata = /dev/mapper/vault", check).survives_cuts("encryption");
}

#[test]
fn during_a_full_repair_and_the_mending_of_modes() {
    let root = repair::root().with("mkdir -p var/private/app; chmod 700 var/private");
    let check = |guest: &Guest| {
        assert_eq!(guest.run("cd /persistent; cat precious; stat -c %a shared/var/private"), "kept700");
    };
    Work::new(damaged(&root, UNATTACHED_INODE), "bind = /var/private/app", check).survives_cuts("repair");
}

#[test]
fn during_the_formatting_of_what_is_beyond_repair() {
    let check = |guest: &Guest| {
        guest.run("ls /persistent").lacks("precious").says("slots");
        assert_eq!(guest.run("dd if=/dev/vda2 bs=1 skip=1144 count=8 status=none"), "userdata");
    };
    Work::new(damaged(&repair::root(), BEYOND_REPAIR), "on_data_failure = format", check)
        .survives_cuts("reformat");
}

/// Or the next boot would take half a file system for the old one, and might forget a factory reset.
#[test]
fn formatting_erases_the_old_superblock_before_anything_behind_it() {
    let work = Work::new(damaged(&repair::root(), BEYOND_REPAIR), "on_data_failure = format", |_| {});
    let start = |disk: &Image| std::fs::read(disk.partition(2).path()).unwrap()[..1 << 20].to_vec();
    let (log, old) = (work.record(""), start(&work.disk));
    let cuts = (0..8).flat_map(|flushes| (0..5).map(move |seed| (flushes, seed)));
    let starts = Vec::from_iter(cuts.map(|(flushes, seed)| start(&log.cut(&work.disk, flushes, seed))));
    assert!(starts.iter().any(|torn| *torn != old), "the cuts end before the formatting");
    assert!(starts.iter().all(|torn| *torn == old || torn[..4096] != old[..4096]));
}

#[test]
fn during_the_record_of_a_failure() {
    let check = |guest: &Guest| {
        let counts = [1, 2].map(|count| vec![format!("a {count} no init in slot a (vda4)")]);
        assert!(counts.contains(&failures(guest)), "{}", guest.status);
    };
    let work = Work::new(Ab::probe().disk(), "", check);
    let fail = |drive: Drive| {
        Boot::new(drive, format!("{CMDLINE} init=/absent")).initramfs(&work.initramfs.path()).fails()
    };
    fail(Drive::from(&work.disk));
    let log = Image::blank(0);
    fail(Drive::from(&work.disk.clone()).logged(&log));
    work.survives_cuts_of(&WriteLog::read(&log), "record");
}
