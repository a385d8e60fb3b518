//! Raw flash: UBI volumes, and the block devices on top of them and of MTD.

use rig::{Boot, Image, Tree};

/// What the tools must know of a flash.
struct Geometry {
    page: u32,
    block: u32,
    /// A block, less UBI's two headers.
    usable: u32,
}

const NAND: Geometry = Geometry { page: 2048, block: 128 << 10, usable: 124 << 10 };
const NOR: Geometry = Geometry { page: 1, block: 128 << 10, usable: (128 << 10) - 128 };

impl Geometry {
    fn ubifs(&self, tree: &Tree) -> Image {
        tree.image(&format!("mkfs.ubifs -m {} -e {} -c 64 -r . -o $IMAGE", self.page, self.usable))
    }

    /// With volumes of 8 MiB.
    fn ubi(&self, volumes: &[(&str, Option<&Image>)]) -> Image {
        let mut config = String::new();
        for (id, (name, contents)) in volumes.iter().enumerate() {
            config += &format!(
                "[{name}]\nmode=ubi\nvol_id={id}\nvol_name={name}\nvol_size=8MiB\nvol_type=dynamic\n"
            );
            config.extend(contents.map(|image| format!("image={}\n", image.path().display())));
        }
        let Self { page, block, .. } = self;
        Image::blank(0).with(&format!("echo '{config}' >ini; ubinize -m {page} -p {block} -o $IMAGE ini"))
    }
}

/// With `image` on a simulated NAND chip.
fn from_nand(image: &Image, cmdline: &str) -> Boot {
    Boot::new(&Image::blank(1), cmdline)
        .modules("nandsim,ubi,ubifs")
        .file("/flash", std::fs::read(image.path()).unwrap())
        .after("modprobe nandsim id_bytes=0x20,0xa2,0x00,0x15; dd if=/flash of=/dev/mtd0 bs=2048")
}

/// A flash that outlasts the boot, and whose driver loads after UBI's.
fn from_nor(flash: &Image, cmdline: &str) -> Boot {
    Boot::new(flash, format!("block2mtd.block2mtd=/dev/vda,128KiB,board {cmdline}"))
        .modules("block2mtd,ubi,ubifs,mtdblock")
        .file("/etc/modprobe.d/flash.conf", "softdep virtio_blk pre: virtio_pci ubi post: block2mtd")
}

fn erased_after(image: Image) -> Image {
    image.with("head -c 32M /dev/zero | tr '\\0' '\\377' >>$IMAGE; truncate -s 32M $IMAGE")
}

#[test]
fn ubifs_on_nand_is_a_plain_root() {
    let image = NAND.ubi(&[("other", None), ("rootfs0", Some(&NAND.ubifs(&Tree::probe())))]);
    let guest = from_nand(&image, "ubi.mtd=0,2048 root=ubi0:rootfs0 rootfstype=ubifs rw").boots();
    let root = guest.mount("/");
    assert_eq!((root.fstype.as_str(), &root.options[..2]), ("ubifs", "rw"));
    guest.run("touch /new");
}

#[test]
fn slots_and_data_are_ubi_volumes() {
    let system = |name: &str| Tree::probe().file("/name", name);
    let (a, b, data) = (NOR.ubifs(&system("a")), system("b").squashfs(), NOR.ubifs(&Tree::empty()));
    let volumes = [("rootfs0", Some(&a)), ("rootfs1", Some(&b)), ("data", Some(&data))];
    let flash = erased_after(NOR.ubi(&volumes));
    let config = "a.system = ubi0:rootfs0\nb.system = ubi0:rootfs1\ndata = ubi0:data";
    for (words, slot, seen) in [("root=ubi0:rootfs0 rootfstype=ubifs", "a", "a"), ("rauc.slot=B", "b", "ab")]
    {
        let guest = from_nor(&flash, &format!("ubi.mtd=0 rw {words}")).config(config).boots();
        assert_eq!(guest.is_healthy_in(slot).run("cat /name >>/home/seen; cat /home/seen"), seen);
        assert_eq!((guest.mount("/var").fstype.as_str(), &guest.mount("/").options[..2]), ("ubifs", "ro"));
        guest.power_off();
    }
}

#[test]
fn a_factory_reset_empties_ubifs() {
    let data = NAND.ubifs(&Tree::empty().file("/factory-reset", "").file("/old/file", ""));
    let image = NAND.ubi(&[("system_a", Some(&Tree::probe().erofs())), ("persistent", Some(&data))]);
    crate::reset::assert_is_fresh(&from_nand(&image, "ubi.mtd=0,2048 slotinit.slot=a").boots());
}

#[test]
fn a_verified_slot_and_blank_data_are_found_by_their_volumes_names() {
    let system = Tree::probe().erofs();
    let hash = system.append_verity("");
    let image = NAND.ubi(&[("system_a", None), ("system_b", Some(&system)), ("persistent", None)]);
    let cmdline = format!("ubi.mtd=0,2048 slotinit.slot=b roothash={hash} slotinit.format=yes");
    let guest = from_nand(&image, &cmdline).boots();
    assert_eq!(guest.is_healthy_in("b").status["verified"], true);
    assert_eq!(guest.mount("/home").fstype, "ubifs");
}

#[test]
fn ubiblock_and_mtdblock_are_roots() {
    let root = Tree::probe().squashfs();
    let in_ubi = erased_after(NOR.ubi(&[("root", Some(&root))]));
    let guest = from_nor(&in_ubi, "ubi.mtd=0 ubi.block=0,root root=/dev/ubiblock0_0").boots();
    assert_eq!(guest.mount("/").source, "/dev/ubiblock0_0");
    let guest = from_nor(&erased_after(root), "root=/dev/mtdblock0").unforeseen().boots();
    assert_eq!(guest.mount("/").source, "/dev/mtdblock0");
}

#[test]
fn a_volume_that_is_missing_is_named_beside_those_that_are_there() {
    let image = NAND.ubi(&[("rootfs0", None)]);
    let console = from_nand(&image, "ubi.mtd=0,2048 root=ubi0:rootfs rootwait=0").fails();
    console.says("ubi0:rootfs ").says("rootfs0");
}
