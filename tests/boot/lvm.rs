//! Roots, slots and data on logical volumes that the real lvm has made.

use rig::{Ab, Boot, Image, Tree};

#[test]
fn a_root_in_pieces_boots_from_two_disks_of_which_one_is_encrypted() {
    let (first, second) = (Image::blank(8), Image::blank(8));
    let root = Tree::probe().erofs().with("seq 1000000 >>$IMAGE; truncate -s 8M $IMAGE");
    let script = format!(
        "lvm vgcreate -s 512K my-vg $PV0 $PV1
         lvm lvcreate -an -Zn -L 1M -n the-root my-vg $PV0:8-9
         lvm lvextend -L +1M my-vg/the-root $PV1
         lvm lvextend -L +6M my-vg/the-root $PV0:0-7 $PV1:4-7
         lvm lvcreate -an -Zn -L 1M -i 2 -n stripes my-vg
         fill the-root {:?}",
        root.path()
    );
    Image::run_lvm(&[&first, &second], &script);
    let boot = Boot::new(&Image::gpt(&[("pv", &first)]), "root=/dev/my-vg/the-root").drive(&second.luks(""));
    let guest = boot.file("/etc/crypttab", "vault /dev/vdb /etc/key").file("/etc/key", Image::KEY).boots();

    assert_eq!(guest.mount("/").source, "/dev/mapper/my--vg-the--root");
    assert_eq!(guest.mapping("my--vg-the--root").table.lines().count(), 4);
    assert_eq!(guest.run("busybox md5sum </dev/mapper/my--vg-the--root"), root.run("md5sum <$IMAGE"));
    assert_eq!(guest.mappings().len(), 2, "only what the boot needs is mapped");
}

#[test]
fn a_root_that_is_not_linear_is_refused_by_name() {
    let (first, second) = (Image::blank(4), Image::blank(4));
    Image::run_lvm(
        &[&first, &second],
        "lvm vgcreate -s 1M vg $PV0 $PV1; lvm lvcreate -an -Zn -l 2 -i 2 -n os vg",
    );
    let console = Boot::new(&first, "root=/dev/mapper/vg-os").drive(&second).fails();
    console.says("vg/os: striped volumes are not supported");
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn debians_lvm_adopts_the_slots_and_the_data_and_activates_the_rest() {
    let fstab = "/dev/vg/extra /srv ext4 defaults\n";
    let Ab { system_a, persistent, .. } =
        Ab::of(&Tree::debian_with_storage_tools().file("/etc/fstab", fstab));
    let (empty, extra) = (Image::blank(1), Tree::empty().ext4("extra", 8));
    let volumes =
        [("system_a", &system_a), ("system_b", &empty), ("persistent", &persistent), ("extra", &extra)];
    let disk = Image::gpt(&[("lvm", &Image::lvm("vg", &volumes))]);
    let guest = Boot::new(&disk, "root=/dev/vg/system_a").boots();

    guest.is_healthy_in("a").is_running();
    let sources = ["/", "/persistent", "/srv"].map(|path| guest.mount(path).source);
    assert_eq!(sources, ["/dev/mapper/vg-system_a", "/dev/mapper/vg-persistent", "/dev/mapper/vg-extra"]);
    assert_eq!(guest.run("echo $(lvs --noheadings -o lv_active)"), "active active active active");
    guest.run("test /dev/vg/system_b -ef /dev/disk/by-slot/other/system; test -b /dev/vg/persistent");
}
