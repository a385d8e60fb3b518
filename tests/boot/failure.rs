//! How a boot that cannot go on ends.

use rig::{Ab, Boot, Image, Tree};

#[test]
fn the_failure_reaches_the_console_whatever_the_kernel_shows() {
    let disk = Ab::probe().disk().with("sgdisk -c 5:System_B $IMAGE");
    let message = "slotinit: boot failed: no partition labelled system_b on vda after 0 s
  vda (GPT): 1 bootconfig, 2 boot_a, 3 boot_b, 4 system_a, 5 System_B, 6 persistent
  labels are case-sensitive: rename partition 5, or list it in /boot/slot.map";
    let console =
        Boot::new(&disk, "slotinit.slot=b slotinit.timeout=0 loglevel=1 printk.devkmsg=off").fails();
    console.says(message);
}

#[test]
fn the_failure_is_in_kmsg_under_quiet_and_after_many_records() {
    let cmdline = "slotinit.slot=a quiet slotinit.log=debug init=/missing slotinit.on_failure=poweroff";
    let disk = Ab::probe().disk();
    // Only the kernel's own printing has a time before the line.
    let console = Boot::new(&disk, cmdline).start().end();
    console.says("] slotinit: boot failed: no init in slot a (vda4)").says("reboot: Power down");
    assert_is_clean(&disk.partition(6));
}

#[test]
fn a_panic_fails_like_any_other_fault() {
    let disk = Ab::probe().disk();
    let mut vm = Boot::new(&disk, "slotinit.slot=a slotinit.break=panic").config("on_failure = halt").start();
    vm.expect("slotinit: boot failed: slotinit panicked at src/boot/executor.rs:")
        .expect("reboot: System halted");
    vm.console().lacks("executor.rs:0");
    assert_is_clean(&disk.partition(6));
}

#[test]
fn a_stack_overflow_ends_like_any_other_crash() {
    let deep = format!("/var{}/file", "/d".repeat(250));
    let disk = Ab::of(&Tree::probe().file(&deep, "")).disk();
    let boot = Boot::new(&disk, "slotinit.slot=a slotinit.on_failure=poweroff");
    let console = boot.after("ulimit -s 64").start().end();
    console.says("boot failed: slotinit crashed").says("reboot: Power down").lacks("Kernel panic");
}

#[test]
fn an_init_that_cannot_run_fails_after_the_switch() {
    let disk = Ab::of(&Tree::probe().file("/sbin/init", "#!/no/interpreter\n")).disk();
    Boot::new(&disk, "slotinit.slot=a")
        .unforeseen()
        .fails()
        .says("boot failed: cannot run the init")
        .says("/sbin/init: No such file");
    assert_is_clean(&disk.partition(6));
}

/// It has been mounted, and then unmounted.
#[track_caller]
fn assert_is_clean(data: &Image) {
    let state = data.run("dumpe2fs -h $IMAGE && e2fsck -fn $IMAGE");
    assert!(!state.contains("needs_recovery") && !state.contains("Last mount time:          n/a"), "{state}");
}
