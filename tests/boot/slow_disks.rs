//! A slow disk is not a stuck one. These boots run on the guest's own clock, so their minutes pass in seconds.

use rig::{Ab, Arch, Boot, Image, Tree, host};

use crate::data::with_checker;

/// It takes 64 KiB in a quarter of a second.
const CARD: &str = "modprobe null_blk memory_backed=1 gb=1 irqmode=2 completion_nsec=250000000 hw_queue_depth=1 max_sectors=128";
const SHOW_ALL: &str = "slotinit.log=debug loglevel=8";

fn watched(boot: Boot, config: &str) -> Boot {
    boot.config(format!("watchdog = 30\n{config}"))
        .modules("i6300esb")
        .qemu(["-device", "i6300esb"])
        .at_real_speed()
}

#[test]
fn seeding_a_slow_card_outlasts_the_watchdog() {
    let root = Tree::probe().tools("mke2fs").with("head -c 30M /dev/urandom >var/large");
    let boot = Boot::new(&Image::gpt(&[("system_a", &root.erofs())]), format!("slotinit.slot=a {SHOW_ALL}"));
    let config = "data = /dev/nullb0\nformat = yes\ndata_fstype = ext2";
    let mut vm = watched(boot, config).modules("null_blk").after(CARD).start();
    let console = vm.expect("slotinit: starting /sbin/init").console();
    let time_of = |text: &str| {
        let line = console.lines().find(|line| line.contains(text)).unwrap();
        line[1..line.find(']').unwrap()].trim().parse::<f64>().unwrap()
    };
    assert!(
        time_of("slotinit: keep /home") - time_of("slotinit: keep /var") > 100.0,
        "the card is too quick"
    );
    console.lacks("degraded");
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn a_check_may_take_over_half_an_hour_while_it_reads_its_disk() {
    let reading =
        "for n in 1 2; do sleep 1000; dd if=$3 of=/dev/null bs=4k count=1 iflag=direct; done; echo checked";
    let boot = with_checker(&Ab::probe().disk(), &format!("fsck.mode=force {SHOW_ALL}"), reading);
    watched(boot, "").start().expect("checked\n").expect("slotinit: starting /sbin/init");
}

#[test]
fn work_on_another_disk_does_not_hide_one_that_has_stopped() {
    let boot = Boot::new(&Ab::probe().disk(), "slotinit.slot=a slotinit.break=data").drive(&Image::blank(1));
    let boot = watched(boot.build_option("--debug-shell", host::busybox(Arch::X86_64)), "");
    let reader = "mknod /null c 1 3; (exec </null; while sleep 5; do dd if=/dev/vdb of=/null count=1 iflag=direct || :; done) &";
    let mut vm = boot.after(&format!("{reader}\nsleep 1")).start();
    vm.expect("(slotinit) # ").monitor("block_set_io_throttle drive0 1 0 0 0 0 0").send("exit");
    vm.end().says("1+0 records in").lacks("reboot:").lacks("has not answered").lacks("Kernel panic");
}
