//! Real Debian, on the disk that `scripts/demo` boots.

use rig::{Ab, Boot, Kernel, Tree};

#[test]
fn debian_runs_under_verity_with_the_same_arguments_that_we_read() {
    let system = Tree::debian().erofs();
    let hash = system.append_verity("");
    let disk = Ab::of_image(system).disk();
    let guest =
        Boot::new(&disk, format!("slotinit.slot=b roothash={hash} rw")).kernel(Kernel::Linux6_12).boots();
    guest.is_healthy_in("b").is_running();
    guest.run("veritysetup status root").says("VERITY").says("status:      verified").says(&hash);
    guest.run("systemctl is-active dev-mapper-root.device 'dev-disk-by\\x2dslot-other-system.device'");
    guest.run("test -s /persistent/log/journal/$(cat /etc/machine-id)/system.journal");
    guest.power_off().lacks("Failed unmounting");
}
