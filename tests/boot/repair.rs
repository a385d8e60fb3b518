//! Damaged data recovers by itself, and is formatted only where nothing else is left.

use rig::{Boot, Drive, Guest, Image, Tree};

const CMDLINE: &str = "slotinit.slot=a";
const FORMAT: &str = "on_data_failure = format";
/// `e2fsck -a` exits with 4 on this, and `-y` mends it.
pub const UNATTACHED_INODE: &str = "mkdir orphan\nunlink orphan\nssv state 2";
/// e2fsck gives up on this with 8, where there is no second superblock.
pub const BEYOND_REPAIR: &str = "ssv r_blocks_count 4000000\nssv state 2";

pub fn root() -> Tree {
    Tree::probe().tools("e2fsck mke2fs")
}

/// Its data has `/precious`, and what these requests of debugfs do.
pub fn damaged(root: &Tree, requests: &str) -> Image {
    let data = Tree::empty().file("/precious", "kept").ext4("userdata", 32);
    let data = data.with(&format!("debugfs -w -f - $IMAGE <<<'{requests}'"));
    Image::gpt(&[("system_a", &root.erofs().padded(16)), ("persistent", &data)])
}

#[track_caller]
fn assert_is_spared(guest: Guest, disk: &Image) {
    assert_eq!(guest.mount("/var").fstype, "tmpfs", "{}", guest.log);
    guest.degraded().says("no data partition");
    guest.power_off();
    disk.partition(2).run("grep -qa precious $IMAGE");
}

#[test]
fn a_full_repair_follows_the_automatic_one_unless_that_is_forbidden() {
    let disk = damaged(&root(), UNATTACHED_INODE);
    let guest = Boot::new(&disk, format!("{CMDLINE} fsck.repair=preen")).config(FORMAT).boots();
    guest.degraded().says("exited with 4: errors are left");
    assert!(guest.has_only_data_faults());
    assert_is_spared(guest, &disk);

    let guest = Boot::new(&disk, CMDLINE).config(FORMAT).boots();
    assert_eq!(guest.is_healthy_in("a").run("cat /persistent/precious"), "kept");
    assert!(guest.status["warnings"][0].as_str().unwrap().contains("making a full one"), "{}", guest.status);
    guest.power_off();
    disk.partition(2).run("e2fsck -fn $IMAGE");
}

#[test]
fn damage_that_only_the_mount_shows_is_repaired() {
    let disk = damaged(&root(), "set_bg 0 checksum 0x1234");
    let guest = Boot::new(&disk, CMDLINE).unforeseen().boots();
    guest.log.says("The file system is damaged (os error 117); repairing it");
    assert_eq!(guest.is_healthy_in("a").run("cat /persistent/precious"), "kept");
}

#[test]
fn a_lost_or_impossible_superblock_is_restored_from_the_second() {
    let (root, data) = (root().erofs(), Tree::empty().file("/precious", "kept").ext4("userdata", 160));
    for damage in [
        format!("debugfs -w -f - $IMAGE <<<'{BEYOND_REPAIR}'"),
        "debugfs -w -R 'ssv blocks_count 60000' $IMAGE".into(),
        "dd if=/dev/zero of=$IMAGE bs=4096 count=1 conv=notrunc".into(),
    ] {
        let disk = Image::gpt(&[("system_a", &root), ("persistent", &data.clone().with(&damage))]);
        let guest = Boot::new(&disk, CMDLINE).config(FORMAT).boots();
        assert_eq!(guest.is_healthy_in("a").run("cat /persistent/precious"), "kept", "{damage}");
    }
}

#[test]
fn errors_that_nothing_has_mended_are_never_healthy() {
    let disk = damaged(&root(), BEYOND_REPAIR);
    let guest = Boot::new(&disk, CMDLINE).boots();
    guest.degraded().says("e2fsck exited with 8");
    assert!(guest.has_only_data_faults());
    assert_is_spared(guest, &disk);

    for (root, why) in
        [(Tree::probe(), "has fsck.ext4"), (root().with("rm -r lib64"), "cannot run the root's /sbin/e2fsck")]
    {
        let guest = Boot::new(&damaged(&root, "ssv state 3"), CMDLINE).config(FORMAT).boots();
        guest.degraded().says(why);
        assert_eq!(guest.run("cat /persistent/precious"), "kept");
    }
}

#[test]
fn what_no_repair_can_mend_is_formatted_on_request() {
    let disk = damaged(&root(), BEYOND_REPAIR);
    let identity = || disk.partition(2).run("dumpe2fs -fh $IMAGE | grep -E 'volume name|system UUID'");
    let before = identity();
    let guest = Boot::new(&disk, CMDLINE).config(FORMAT).unforeseen().boots();
    guest.is_healthy_in("a").run("test ! -e /persistent/precious");
    assert!(guest.status["warnings"].to_string().contains("vda2 is formatted, and all that it held is gone"));
    guest.power_off();
    assert_eq!(identity(), before);
}

#[test]
fn no_other_fault_is_a_reason_to_format() {
    let root = root();
    let spared = |requests: &str, words: &str, drive: &dyn Fn(Drive) -> Drive| {
        let disk = damaged(&root, requests);
        let boot = Boot::new(drive(Drive::from(&disk)), format!("{CMDLINE} {words}"));
        assert_is_spared(boot.config(FORMAT).unforeseen().boots(), &disk);
    };
    // The data starts at 17 MiB.
    let (superblock, unused) = (17 * 2048 + 2, 40 * 2048);
    spared("ssv state 2\nfeature FEATURE_I31", "", &|drive| drive);
    spared("", "slotinit.data_options=mistyped", &|drive| drive);
    spared(BEYOND_REPAIR, "slotinit.data=LABEL=userdata", &|drive| drive);
    spared(BEYOND_REPAIR, "", &|drive| drive.unreadable_at(unused));
    spared(UNATTACHED_INODE, "", &|drive| drive.unwritable_at(superblock));
}

#[test]
fn a_writable_root_is_repaired_too_and_boots_where_fsck_gives_up() {
    let boot = |requests: &str| {
        let disk = Tree::probe().ext4("root", 32).with(&format!("debugfs -w -f - $IMAGE <<<'{requests}'"));
        Boot::new(&disk, "root=/dev/vda rw").build_option("--add-program", "e2fsck").boots()
    };
    assert_eq!(boot(UNATTACHED_INODE).degraded(), "");
    boot(BEYOND_REPAIR).degraded().says("e2fsck exited with 8");
}

#[test]
fn f2fs_and_xfs_are_repaired_when_the_kernel_refuses_them() {
    let root = Tree::probe().tools("fsck.f2fs xfs_repair");
    let segment_table = "dd if=/dev/zero of=$IMAGE bs=4096 seek=1536 count=512 conv=notrunc";
    for (fstype, mebibytes, make) in [
        (
            "f2fs",
            64,
            format!(
                "mkfs.f2fs -q $IMAGE; seq 99999 >file; mkdir d; mv file d; sload.f2fs -f d $IMAGE || :; {segment_table}"
            ),
        ),
        (
            "xfs",
            320,
            "mkfs.xfs -q $IMAGE; xfs_db -x -c 'sb 0' -c 'addr rootino' -c 'write -d core.magic 0' $IMAGE"
                .into(),
        ),
    ] {
        let disk =
            Image::gpt(&[("system_a", &root.erofs()), ("persistent", &Image::blank(mebibytes).with(&make))]);
        let guest = Boot::new(&disk, CMDLINE).modules(fstype).unforeseen().boots();
        guest.is_healthy_in("a").log.says("repairing it");
        assert_eq!(guest.mount("/var").fstype, fstype);
    }
}
