//! Healthy means that all that was asked for was done, and a degraded boot says whose fault it is.

use std::process::Command;

use rig::ghaf::Release;
use rig::{Ab, Boot, Drive, Image, Initramfs, Key, Ostree, Tree, host};
use serde_json::Value;

const CMDLINE: &str = "slotinit.slot=a";

#[test]
fn a_shared_file_that_an_update_cannot_store_degrades_the_boot() {
    let root = |size: &str| {
        let root = Tree::probe().file("/etc/rpi-image-gen/slot-shared.d/app.conf", "Version=1\nPath=/srv\n");
        root.with(&format!("mkdir srv; head -c {size} /dev/urandom >srv/file")).erofs().padded(8)
    };
    let disk = Ab::of_image(root("1")).disk();
    let guest = Boot::new(&disk, CMDLINE).boots();
    guest.fill("/home");
    guest.power_off();
    disk.flash(4, &root("1M"));
    let guest = Boot::new(&disk, CMDLINE).boots();
    guest.degraded().says("cannot update /srv: /shared/srv/file: No space left");
    assert!(!guest.has_only_data_faults());
}

#[test]
fn a_shared_path_whose_file_has_a_slip_degrades_the_boot() {
    let root =
        Tree::probe().file("/etc/rpi-image-gen/slot-shared.d/a.conf", "Version=1\nSync=mising\nPath=/tmp\n");
    Boot::new(&Ab::of(&root).disk(), CMDLINE).boots().degraded().says("cannot share the paths of a.conf");
}

#[test]
fn state_that_is_asked_of_a_root_which_is_no_slot_degrades_the_boot() {
    let disk = Image::gpt(&[("rootfs", &Tree::probe().erofs()), ("state", &Image::data())]);
    let config = "data = /dev/vda2\nbind = /home\netc_overlay = data\n";
    let guest = Boot::new(&disk, "root=/dev/vda1").config(config).boots();
    guest.degraded().says("no effect of data, bind, etc_overlay: vda1 is neither slot");
    drop(guest);
    let console =
        Boot::new(&disk, "root=/dev/vda1").config(format!("{config}on_data_failure = fail")).fails();
    console.says("set a.system and b.system").says("on_data_failure = fail forbids");
}

#[test]
fn a_fault_is_the_datas_only_if_no_other_image_could_do_better() {
    let is_datas = |boot: Boot| {
        let guest = boot.unforeseen().boots();
        guest.degraded().says("no data partition");
        guest.has_only_data_faults()
    };
    let (ab, elsewhere) =
        (Ab::probe(), format!("{CMDLINE} slotinit.data=PARTLABEL=other slotinit.timeout=0"));
    let (sound, absent) = (ab.disk(), ab.disk().with("sgdisk -d 6 $IMAGE"));
    assert!(is_datas(Boot::new(&absent, CMDLINE)));
    assert!(is_datas(Boot::new(&absent, &elsewhere)));
    assert!(is_datas(Boot::new(Drive::from(&sound).read_only(), CMDLINE)));
    assert!(is_datas(Boot::new(
        &Ab::probe().with_data(Image::blank(8).overwritten(0, b"noise")).disk(),
        CMDLINE
    )));

    assert!(!is_datas(Boot::new(&sound, &elsewhere)));
    assert!(!is_datas(Boot::new(&sound, CMDLINE).only_modules("virtio_pci,virtio_blk,erofs")));
    let locked = Boot::new(&ab.with_data(Image::data().luks("")).disk(), CMDLINE).file("/key", "another");
    assert!(!is_datas(locked.file("/etc/crypttab", "data PARTLABEL=persistent /key")));
}

/// A value for each key that `explain` can show at work.
const SETTINGS: [&str; 28] = [
    "slot = b",
    "disk = sdz",
    "write_protect = yes",
    "break = panic",
    "load = absent",
    "data = ::6",
    "data_mount = /tmp",
    "data_options = nodev",
    "data_fstype = f2fs",
    "on_data_failure = fail",
    "grow = yes",
    "format = yes",
    "reset_keep = serial",
    "keep_old = 1",
    "prefetch = yes",
    "bind = /tmp",
    "merge = /tmp",
    "overlay = data",
    "etc_overlay = data",
    "a.system = ::6",
    "b.system = ::6",
    "a.boot = ::6",
    "b.boot = ::6",
    "a.verity = ::6",
    "b.verity = ::6",
    "a.bootname = other",
    "verity_key = /key",
    "cmdline = init=/absent ghaf.revision=0",
];
/// These act before there is a layout, or choose it. The last is only the twin of one above.
const OF_EVERY_BOOT: [&str; 8] =
    ["layout", "timeout", "on_failure", "watchdog", "log", "locked", "slot_word", "b.bootname"];

fn explain(disk: &Image, initramfs: &Image, cmdline: &str, config: &str) -> Value {
    let config = Image::blank(0).overwritten(0, config.as_bytes());
    let mut explain = Command::new(host::slotctl());
    explain.args(["explain", "--json", "--cmdline", cmdline]).arg(format!("vda={}", disk.path().display()));
    explain.arg("--initramfs").arg(initramfs.path()).arg("--config").arg(config.path());
    serde_json::from_slice(&explain.output().unwrap().stdout).unwrap()
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn in_every_layout_each_key_acts_or_is_named() {
    let key_of = |setting: &'static str| setting.split(' ').next().unwrap();
    for key in rig::manual::keys() {
        assert!(
            SETTINGS.map(key_of).contains(&key) || OF_EVERY_BOOT.contains(&key) || key == "var",
            "add {key} to this test"
        );
    }
    let mut initramfs = Initramfs {
        modules: vec!["virtio_pci,virtio_blk,erofs,ext4,overlay,vfat,dm-verity".into()],
        ..Initramfs::default()
    };
    initramfs.add_file("/key", Key::generate().public());
    let initramfs = initramfs.build();

    let (root, store) = (Tree::probe().tools("mke2fs").erofs(), Release::new("1.0"));
    let ordinary = Release { revision: "2.0", verity: root.verity(""), store: root.clone() };
    let sysroot = Ostree::Debian12.deploy(Tree::probe().with_blank_kernel(), "os", "");
    let of_ghaf = |release: &Release| {
        format!("ghaf.revision={} ghaf.storehash={}", release.revision, release.verity.hash)
    };
    let layouts = [
        ("plain", "root", root.clone(), "root=/dev/vda1".into(), "persistent"),
        ("ab", "system_a", root.clone(), "rauc.slot=A".into(), "persistent"),
        ("overlay", "system_a", root.clone(), "rauc.slot=A".into(), "data"),
        (
            "ostree",
            "root",
            sysroot.ext4("root", 32),
            format!("{} root=/dev/vda1", sysroot.entry_options()),
            "data",
        ),
        ("ghaf", "pv", store.pool(), store.cmdline(), "persist"),
        ("ghaf", "pv", ordinary.pool(), of_ghaf(&ordinary), "persist"),
    ];
    for (layout, label, system, cmdline, data_label) in layouts {
        let spare = Image::blank(1);
        let disks = [Image::data(), Image::blank(32)].map(|data| {
            let others =
                [("w", &spare), ("x", &spare), ("y", &spare), ("z", &spare), ("other", &Image::data())];
            Image::gpt(&[&[(label, &system)], &others[..], &[(data_label, &data)]].concat()).padded(300)
        });
        let verdicts = |setting: &str| {
            disks
                .each_ref()
                .map(|disk| explain(disk, &initramfs, &cmdline, &format!("layout = {layout}\n{setting}")))
        };
        let without = verdicts("");
        assert_eq!(without[0]["boots"], true, "{layout}: {:#}", without[0]);
        for setting in SETTINGS {
            assert!(verdicts(setting) != without, "`{setting}` passes in silence under {layout} ({cmdline})");
        }
        // One of its values is what the layout does anyway.
        assert!(
            ["var = slot", "var = shared"].iter().any(|it| verdicts(it) != without),
            "var under {layout}"
        );
    }
}
