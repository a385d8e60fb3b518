//! Roots on logical volumes.

use super::*;

/// Makes `disk.img` with the group `pool`, and a volume of 4 MiB in it for each `NAME=FILE`.
fn pool(desk: &Desk, volumes: &[&str]) {
    let mut script = String::from(
        r#"truncate -s 10M pv.img; device=$(losetup --find --show pv.img); trap "losetup -d $device" EXIT
        lvm() { LVM_SYSTEM_DIR=$PWD command lvm "$@" --driverloaded n --devices $device; }
        lvm vgcreate -s 1M pool $device"#,
    );
    for (index, volume) in volumes.iter().enumerate() {
        let ((name, file), start) = (volume.split_once('=').unwrap(), 1 + 4 * index);
        script += &format!("\nlvm lvcreate -an -Zn -L 4M -n {name} pool");
        script += &format!("\ndd if={file} of=$device bs=1M seek={start} conv=fsync status=none");
    }
    shell(desk, &script);
    partition(desk, &["lvm=pv.img"]);
}

#[test]
#[ignore = "needs sgdisk, mkfs, lvm and root"]
fn a_logical_volume_is_found_only_by_an_init_that_has_lvm() {
    let desk = desk();
    pool(&desk, &["os=root.img"]);
    pack(&desk, EVERY_FEATURE, EVERY_DRIVER, "");
    let verdict = json(&desk, WITH_ALL, "root=/dev/pool/os", 0);
    let volume = &verdict["disks"][0]["children"][0]["children"][0];
    assert_eq!(
        [&volume["kind"], &volume["path"], &volume["contents"]],
        ["lvm", "/dev/mapper/pool-os", "erofs"]
    );

    pack(&desk, "luks", EVERY_DRIVER, "");
    let failure = explain(&desk, WITH_ALL, "root=/dev/pool/os", 1);
    assert_says(&failure, "/dev/mapper/pool-os on vda after 30 s\n");
    assert!(failure.ends_with("this slotinit was built without the `lvm` feature\n"), "{failure}");
    pack(&desk, EVERY_FEATURE, "erofs", "");
    assert_says(&explain(&desk, WITH_ALL, "root=/dev/pool/os", 1), "the kernel has no device mapper");
}
