//! The modules that the kernel and the settings ask for, and what modprobe.d says of them.

use rig::{Ab, Boot, Guest, Image, Tree};

fn plain(words: &str) -> Boot {
    Boot::new(&Tree::probe().erofs(), format!("root=/dev/vda {words}"))
}

/// Those of `names` that are loaded, in the order in which they were.
fn loaded(guest: &Guest, names: &str) -> String {
    let modules = guest.fact("/proc/modules");
    let all = modules.lines().rev().filter_map(|line| line.split(' ').next());
    Vec::from_iter(all.filter(|name| names.split(',').any(|wanted| wanted == *name))).join(",")
}

#[test]
fn the_kernel_gets_the_modules_that_it_asks_for() {
    let data = Image::blank(32).with("mke2fs -q -t ext4 -O quota $IMAGE");
    let guest =
        Boot::new(&Ab::probe().with_data(data).disk(), "slotinit.slot=a").only_modules("default").boots();
    assert_eq!(loaded(guest.is_healthy_in("a"), "quota_v2"), "quota_v2");
}

#[test]
fn modules_load_by_name_and_one_that_is_absent_is_named() {
    let boot =
        plain("rd.modules_load=i2c-dev,zram rd.driver.pre=dummy").config("load = softdog\nwatchdog = 60");
    let guest = boot.modules("i2c-dev,dummy,brd").boots();
    assert_eq!(loaded(&guest, "softdog,i2c_dev,dummy,brd"), "dummy,softdog,i2c_dev");
    guest.log.says("cannot load zram: pack it with slotctl build --module zram").lacks("/dev/watchdog0");
}

#[test]
fn the_roots_modprobe_d_is_honoured() {
    let root = Tree::empty()
        .file(
            "/etc/modprobe.d/disk.conf",
            "options virtio-blk \\\n queue_depth=17 # short\nblacklist i6300esb",
        )
        .file("/usr/lib/modprobe.d/disk.conf", "options virtio_blk queue_depth=99")
        .file("/usr/lib/modprobe.d/order.conf", "softdep erofs pre: dummy post: i2c-dev");
    let boot = plain("").modules("i6300esb").qemu(["-device", "i6300esb"]);
    let guest = boot.build_option("--rootfs", root.path()).boots();
    assert_eq!(loaded(&guest, "dummy,erofs,i2c_dev,i6300esb"), "dummy,erofs,i2c_dev");
    assert_eq!(guest.run("cat /sys/module/virtio_blk/parameters/queue_depth"), "17");
}

#[test]
fn a_blacklisted_driver_stays_out_and_is_named_when_it_is_missed() {
    let console = plain("modprobe.blacklist=x,virtio-blk rootwait=0").unforeseen().fails();
    console.says("take virtio_blk off the blacklist");
    plain("rd.driver.blacklist=erofs").fails().says("take erofs off the blacklist");
}

#[test]
fn locked_takes_no_module_and_no_blacklist_from_the_command_line() {
    let system = Tree::probe().erofs();
    let config = format!("locked = yes\nload = i2c-dev\ncmdline = roothash={}", system.append_verity(""));
    let words = "slotinit.slot=a rd.driver.pre=dummy rd.modules_load=dummy modprobe.blacklist=i2c-dev,erofs";
    let guest = Boot::new(&Ab::of_image(system).disk(), words).config(config).modules("dummy").boots();
    assert_eq!(loaded(guest.is_healthy_in("a"), "dummy,i2c_dev"), "i2c_dev");
    guest.log.says("rd.driver.pre").says("modprobe.blacklist");
}
