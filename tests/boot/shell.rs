//! The debug shell.

use rig::{Ab, Arch, Boot, Image, host};

const PROMPT: &str = "(slotinit) # ";

fn with_shell(disk: &Image, cmdline: &str) -> Boot {
    Boot::new(disk, cmdline).build_option("--debug-shell", host::busybox(Arch::X86_64))
}

#[test]
fn a_break_opens_a_shell_with_job_control_and_leaving_it_goes_on() {
    let mut vm =
        with_shell(&Ab::probe().disk(), "slotinit.slot=a slotinit.break=root slotinit.break=init").start();
    vm.expect("stopped before the root").expect(PROMPT).send("sh -c 'echo $((6 * 7)); exec sleep 1000'");
    vm.expect("42").send("\x1a").expect("Stopped").send("kill -9 %1; exit\nexit");
    vm.expect("stopped before the init").expect(PROMPT).send("echo $((6 * 7)) >/sysroot/var/note; exit");
    let guest = vm.guest();
    assert_eq!(guest.is_healthy_in("a").run("cat /var/note"), "42");
    assert_eq!(guest.descriptors(), ["0 /dev/console", "1 /dev/console", "2 /dev/console"]);
}

#[test]
fn leaving_the_shell_of_a_failure_boots_again() {
    let disk = Ab::probe().disk();
    let mut vm = with_shell(&disk, "rootwait=0")
        .config("on_failure = shell\nslot = a\na.system = PARTLABEL=typo")
        .start();
    vm.expect("boot failed: no partition labelled typo")
        .expect(PROMPT)
        .send("sed -i /typo/d /etc/slotinit.conf; exit");
    vm.guest().is_healthy_in("a");
}

#[test]
fn no_command_line_opens_a_shell_that_was_not_packed_as_one() {
    let boot = Boot::new(
        &Ab::probe().disk(),
        "slotinit.break=disk slotinit.on_failure=shell slotinit.slot=a init=/missing",
    );
    let console = boot
        .build_option("--add", format!("{}:/bin/sh", host::busybox(Arch::X86_64).display()))
        .unforeseen()
        .fails();
    console.says("no debug shell").lacks(PROMPT);
}
