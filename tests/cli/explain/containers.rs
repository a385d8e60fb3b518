//! What a disk may be wrapped in, and what is no disk.

use rig::host;

use super::*;

#[test]
#[ignore = "needs sgdisk, mkfs, the compressors, img2simg and Debian's qemu-img"]
fn a_container_is_known_by_its_contents_and_gives_the_same_verdict() {
    let (desk, qemu_img) = (desk(), host::qemu_img());
    let hash = hash_root(&desk);
    partition(&desk, &["system_a=root.img", "verity_a=hashes.img", "persistent=data.img"]);
    let cmdline = format!("{SLOT_A} roothash={hash}");
    let plain = json(&desk, "disk.img --verify", &cmdline, 0);
    let qcow2 = format!("{qemu_img} convert -O qcow2");
    for wrap in [
        "{ head -c 5M disk.img | gzip -1; tail -c +5242881 disk.img | gzip -1; } >wrapped",
        "xz -0 -T2 --block-size=4MiB <disk.img >wrapped",
        "zstd --long=28 <disk.img >wrapped",
        "bzip2 -1 <disk.img >wrapped",
        "img2simg disk.img wrapped",
        &format!("{qcow2} -o compat=0.10 disk.img wrapped"),
        &format!("{qcow2} -c -o cluster_size=4096 disk.img wrapped"),
        &format!("{qcow2} -c -o compression_type=zstd disk.img inner; gzip -1 <inner >wrapped"),
    ] {
        shell(&desk, wrap);
        assert_eq!(json(&desk, "wrapped --verify", &cmdline, 0), plain, "{wrap}");
        if !wrap.contains("-O qcow2") {
            shell(&desk, "truncate -s -9 wrapped");
            assert_says(&desk.fails("explain wrapped"), "is damaged or cut short");
        }
    }
}

#[test]
#[ignore = "needs sgdisk, mkfs, zstd, mksquashfs and unshare"]
fn what_is_no_disk_is_named_and_so_is_a_full_one() {
    let desk = desk();
    desk.write("bundle/manifest.raucm", "[update]");
    desk.write("a.zip", b"PK\x03\x04");
    shell(
        &desk,
        "tar -czf a.tgz disk.img; mksquashfs bundle a.raucb -quiet; seq 9999 >text; seq 99999 | zstd >long",
    );
    for (file, expected) in [
        ("a.tgz", "a.tgz is a tar archive, not a disk"),
        ("a.zip", "a.zip is a zip archive, not a disk"),
        ("a.raucb", "a.raucb is a RAUC bundle, not a disk"),
        ("root.img", "root.img is a bare erofs volume, not a disk"),
        ("text", "text is no disk: it has no partition table"),
        ("disk.img", "disk.img has no config.txt, boot loader entry, UKI or extlinux.conf"),
    ] {
        assert_says(&desk.fails(&format!("explain {file}")), expected);
    }
    let script = format!(
        "mount -t tmpfs -o size=64k none bundle; TMPDIR=bundle {} explain long 2>&1; ls -A bundle",
        env!("CARGO_BIN_EXE_slotctl")
    );
    let said = shell(&desk, &format!("unshare -m $([ $(id -u) = 0 ] || echo -r) sh -c '{script}'"));
    assert_says(&said, "cannot keep the unpacked image in bundle: No space left on device");
    assert!(said.trim_end().ends_with("name another directory in TMPDIR"), "{said}");
}
