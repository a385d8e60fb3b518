//! dm-verity, with every tree made by veritysetup.

use rig::{Ab, Boot, Guest, Image, Kernel, Tree, Verity};

const MARKER: &[u8] = b"a block that is read only after the boot";

/// The kernel may read ahead of the probe's own blocks, but not as far as the marker.
fn root() -> Image {
    let contents = [vec![1; 4 << 20], MARKER.into(), vec![1; 4 << 20]].concat();
    Tree::probe().file("/late", contents).erofs()
}

fn corrupted(image: Image) -> Image {
    let offset = image.run(&format!("grep -abo '{}' $IMAGE", str::from_utf8(MARKER).unwrap()));
    image.overwritten(offset.split(':').next().unwrap().parse().unwrap(), b"X")
}

/// vda4 is the root, and vda5 its tree.
fn disk(root: &Image, tree: &Image) -> Image {
    Ab::disk_with(&[("system_a", root), ("verity_a", tree), ("persistent", &Image::data())])
}

#[track_caller]
fn assert_verified(guest: &Guest) -> &Guest {
    assert_eq!(
        (&guest.status["verified"], guest.mount("/").source.as_str()),
        (&true.into(), "/dev/mapper/root")
    );
    guest.run("cat /dev/mapper/root >/dev/null");
    guest
}

#[test]
fn corruption_after_the_boot_restarts_the_machine() {
    let root = root();
    let Verity { tree, hash } = root.verity("");
    let guest = Boot::new(&disk(&corrupted(root), &tree), format!("slotinit.slot=a roothash={hash}")).boots();
    let mapping = guest.is_healthy_in("a").mapping("root");
    mapping.table.says(":5 4096 4096 ").says(&hash).says(" 1 restart_on_corruption");
    assert!(mapping.read_only && mapping.uuid.starts_with("CRYPT-VERITY-"), "{mapping:?}");
    guest.run("(sleep 1; cat /late) >/dev/null 2>&1 &");
    guest
        .into_vm()
        .end()
        .says("is corrupted")
        .says("Restarting system with command 'dm-verity device corrupted'");
}

#[test]
fn the_options_can_choose_another_mode() {
    let root = root();
    let Verity { tree, hash } = root.verity("");
    let options = "systemd.verity_root_options=ignore-corruption,check-at-most-once";
    let cmdline = format!("slotinit.slot=a rd.roothash={} {options}", hash.to_uppercase());
    let guest = Boot::new(&disk(&corrupted(root), &tree), cmdline).boots();
    assert_verified(&guest).mapping("root").table.says(" 2 ignore_corruption check_at_most_once");
}

#[test]
fn an_appended_tree_is_found_in_a_larger_partition() {
    let root = Tree::probe().ext4("system", 8);
    let hash = root.append_verity("--hash sha512 --salt -");
    let disk = Ab::of_image(root.padded(20)).disk();
    let guest = Boot::new(&disk, format!("slotinit.slot=b roothash={hash}")).kernel(Kernel::Recent).boots();
    assert_verified(&guest).mapping("root").table.says(&format!(":5 4096 4096 2048 2049 sha512 {hash} - "));
}

#[test]
fn the_hash_implies_both_partuuids() {
    let root = Tree::probe().erofs();
    let Verity { tree, hash } = root.verity("--data-block-size 512 --hash-block-size 1024");
    let uuids = format!("sgdisk -u 1:{} -u 2:{} $IMAGE", &hash[32..], &hash[..32]);
    let disk = Image::gpt(&[("x", &tree), ("y", &root)]).with(&uuids);
    let guest = Boot::new(&disk, format!("roothash={hash}")).boots();
    assert_verified(&guest).mapping("root").table.says(":1 512 1024");
}

#[test]
fn a_tree_without_a_superblock_is_described_by_the_options() {
    let root = Tree::probe().erofs();
    let Verity { tree, hash } =
        root.verity("--no-superblock --format 0 --hash sha1 --salt 00ff --hash-offset 8192");
    let options = format!(
        "superblock=no,format=0,hash=sha1,salt=00ff,hash-offset=8192,data-blocks={}",
        root.size() / 4096
    );
    let devices = "systemd.verity_root_data=PARTLABEL=x systemd.verity_root_hash=/dev/vda2";
    let disk = Image::gpt(&[("x", &root), ("y", &tree)]);
    assert_verified(
        &Boot::new(&disk, format!("roothash={hash} {devices} systemd.verity_root_options={options}")).boots(),
    );
}

#[test]
fn error_correction_repairs_a_block() {
    let root = root();
    let tree = Image::blank(2);
    let hash = root.format_verity(&tree, "--fec-device $TREE --fec-offset 1048576 --fec-roots 8");
    let options = "fec-device=PARTLABEL=verity_a,fec-offset=1048576,fec-roots=8";
    let cmdline = format!("slotinit.slot=a roothash={hash} systemd.verity_root_options={options}");
    let guest = Boot::new(&disk(&corrupted(root), &tree), cmdline).kernel(Kernel::Recent).boots();
    assert_eq!(assert_verified(&guest).run("grep -c 'a block that' /late"), "1");
}

#[test]
fn the_kernel_checks_a_hash_that_the_init_cannot_compute() {
    let root = Tree::probe().erofs();
    let Verity { tree, hash } = root.verity("--hash sha3-256");
    let disk = disk(&root, &tree);
    let boot =
        |hash: &str| Boot::new(&disk, format!("slotinit.slot=a roothash={hash}")).modules("crypto-sha3-256");
    assert_eq!(assert_verified(&boot(&hash).boots()).mappings().len(), 1);
    boot(&"0".repeat(64))
        .unforeseen()
        .fails()
        .says("wrong root hash: the kernel cannot verify the first block");
}

#[test]
fn a_wrong_hash_and_a_missing_superblock_are_told_apart() {
    let root = Tree::probe().erofs();
    let Verity { tree, hash } = root.verity("");
    let console =
        Boot::new(&disk(&root, &tree), format!("slotinit.slot=a roothash={}", "0".repeat(64))).fails();
    console.says("boot failed: vda5: wrong root hash").says(&format!("the tree's is {hash}"));
    let console =
        Boot::new(&disk(&root, &Image::blank(1)), format!("slotinit.slot=a roothash={hash}")).fails();
    console.says("boot failed: no verity superblock for vda4").says("looked on vda5 at byte 0");
}

#[test]
fn a_missing_hash_device_never_turns_verity_off() {
    let cmdline = format!(
        "slotinit.slot=a roothash={} systemd.verity_root_hash=PARTLABEL=gone rootwait=1",
        "0".repeat(64)
    );
    Boot::new(&Ab::probe().disk(), cmdline).fails().says("no partition labelled gone on vda after 1 s");
}
