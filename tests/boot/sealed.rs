//! Slots that `slotctl seal` has signed.

use rig::{Ab, Boot, Image, Initramfs, Key, Tree};

/// Boots slot a with one initramfs, built once, that lists `keys`.
fn booter(keys: &[&Key]) -> impl Fn(&Image) -> Boot + use<> {
    let mut initramfs = Initramfs::default();
    initramfs.modules.push("virtio_pci,virtio_blk".into());
    let mut config = String::new();
    for (index, key) in keys.iter().enumerate() {
        initramfs.add_file(&format!("/key{index}.pem"), key.public());
        config += &format!("verity_key = /key{index}.pem\n");
    }
    initramfs.add_file("/etc/slotinit.conf", config);
    let archive = initramfs.build();
    move |disk| Boot::new(disk, "slotinit.slot=a").initramfs(&archive.path())
}

fn release(name: &str) -> Tree {
    Tree::probe().file("/etc/release", name)
}

fn disk(slot: Image) -> Image {
    Ab::disk_with(&[("system_a", &slot.padded(64)), ("persistent", &Image::data())])
}

#[test]
fn one_initramfs_boots_every_release_by_either_key() {
    let (old, new) = (Key::generate(), Key::generate());
    let (boot, disk) = (booter(&[&old, &new]), disk(Image::blank(0)));
    // Each is smaller than the last, whose seal it leaves behind in the partition.
    let releases = [
        ("ext4", old.seal(release("ext4").image("mke2fs -qt ext4 -b 1024 -d . $IMAGE 12M"))),
        ("erofs", new.seal(release("erofs").erofs())),
        ("squashfs", new.seal(Key::generate().seal(release("squashfs").squashfs()))),
    ];
    for (name, image) in releases {
        disk.flash(4, &image);
        let guest = boot(&disk).boots();
        assert_eq!(guest.is_healthy_in("a").status["verified"], true);
        assert_eq!(guest.mount("/").to_string(), format!("/ /dev/mapper/root {name} ro"));
        guest.mapping("root").table.says("restart_on_corruption");
        assert_eq!(guest.run("cat /dev/mapper/root >/dev/null; cat /etc/release"), name);
    }
}

/// The tests of `locked` have an unsigned one.
#[test]
fn a_slot_that_is_wrongly_signed_or_altered_is_refused() {
    let key = Key::generate();
    let (boot, image) = (booter(&[&key]), release("1").erofs());
    let (record, sealed) = (image.size(), key.seal(image.clone()));
    let cases = [
        (Key::generate().seal(image), "the image is signed by an unlisted key"),
        (sealed.clone().overwritten(record + 128, b"another root hash"), "the seal has been altered"),
        (sealed.overwritten(record + 8192, b"another tree"), "wrong root hash"),
    ];
    for (slot, cause) in cases {
        boot(&disk(slot)).fails().says(&format!("boot failed: vda4: {cause}"));
    }
}

#[test]
fn an_altered_init_never_runs() {
    let key = Key::generate();
    let sealed =
        key.seal(release("1").file("/sbin/init", "#!/bin/sh\necho genuine init\n").ext4("system", 8));
    let block: u64 = sealed.run("debugfs -R 'bmap /sbin/init 0' $IMAGE").parse().unwrap();
    let altered = sealed.overwritten(block * 4096, b"#!/bin/sh\necho altered");
    let console = booter(&[&key])(&disk(altered)).start().end();
    console.says(&format!("data block {block} is corrupted")).says("Restarting system").lacks("altered init");
}

#[test]
fn an_unsealed_image_over_a_sealed_one_of_its_size_is_unsigned() {
    let key = Key::generate();
    let boot = booter(&[&key]);
    let refuses = |sealed: Image, unsealed: &Image| {
        let disk = disk(sealed);
        disk.flash(4, unsealed);
        boot(&disk).fails().says("boot failed: vda4: the image is not signed").says("is for other contents");
    };
    let makers: [fn(&Tree) -> Image; 3] = [|tree| tree.ext4("system", 16), Tree::erofs, Tree::squashfs];
    for make in makers {
        let [old, new] = ["1", "2"].map(|name| make(&release(name)));
        assert_eq!(old.size(), new.size());
        refuses(key.seal(old), &new);
    }

    // As in a reproducible build, the superblock is the same. The seal's key does not matter.
    let old = release("1").ext4("system", 16);
    let new = old.clone().with("debugfs -w -R 'sif / mtime 1' $IMAGE");
    new.run(&format!("dd if={:?} of=$IMAGE bs=4096 count=1 conv=notrunc", old.path()));
    refuses(Key::generate().seal(old), &new);
}

#[test]
fn a_flasher_may_skip_the_holes_of_a_sealed_image() {
    let key = Key::generate();
    let sealed = key.seal(release("1").ext4("system", 32));
    // Its last 8 MiB are free, and keep what the slot had.
    let slot = sealed.overwritten(24 << 20, &vec![0xa5; 8 << 20]);
    assert_eq!(booter(&[&key])(&disk(slot)).boots().is_healthy_in("a").status["verified"], true);
}
