//! Roots on logical volumes.

use rig::Image;

use super::*;

/// Makes `disk.img` with the group `pool`, and a volume in it for each `NAME=FILE`.
fn pool(desk: &Desk, volumes: &[&str]) {
    let images = Vec::from_iter(volumes.iter().map(|volume| {
        let (name, file) = volume.split_once('=').unwrap();
        (name, Image::copy_of(&desk.path(file)))
    }));
    let physical = Image::lvm("pool", &Vec::from_iter(images.iter().map(|(name, image)| (*name, image))));
    partition(desk, &[&format!("lvm={}", physical.path().display())]);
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

#[test]
#[ignore = "needs sgdisk, mkfs, veritysetup, lvm and root"]
fn a_ghaf_store_needs_its_tree_and_its_whole_hash() {
    let desk = desk();
    let hash = hash_root(&desk);
    let [root, tree] = [("root", "root"), ("verity", "hashes")]
        .map(|(role, file)| format!("{role}_1_{}={file}.img", &hash[..16]));
    let cmdline = |hash: &str| format!("init=/nix/store/sbin/init ghaf.revision=1 ghaf.storehash={hash}");
    pool(&desk, &[&root]);
    assert_says(&explain(&desk, "disk.img", &cmdline(&hash), 1), "no device /dev/mapper/pool-verity_1_");

    pool(&desk, &[&root, &tree]);
    assert_says(
        &explain(&desk, "disk.img", &cmdline(&format!("{:0<64}", &hash[..16])), 1),
        "wrong root hash",
    );
    assert_says(&explain(&desk, "disk.img", &cmdline(&hash), 1), "has no /nix/store/sbin/prepare-root");

    desk.write("root/sbin/prepare-root", elf::plain(elf::AARCH64));
    shell(&desk, "chmod +x root/sbin/prepare-root");
    let verdict = json(&desk, "disk.img --rootfs root", &cmdline(&hash), 0);
    assert_eq!(each(&verdict["mounts"], "source"), ["tmpfs", "/dev/mapper/nix-store"]);
    assert_eq!(verdict["init"], "/nix/store/sbin/prepare-root");
    shell(&desk, "chmod -x root/sbin/prepare-root");
    assert_says(
        &explain(&desk, "disk.img --rootfs root", &cmdline(&hash), 1),
        "prepare-root is not executable",
    );
}
