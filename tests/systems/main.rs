//! Whole systems that Debian's packages of other tools have made. `scripts/test systems` runs them.

mod boards;
mod composefs;
mod device_trees;
mod ghaf;
mod grub;
mod install;
mod mkosi;
mod promises;
mod readme;
mod tokens;
mod u_boot;

use rig::{Guest, Text, Tree};

/// With the unit that marks a healthy boot good.
fn marking_good(root: Tree) -> Tree {
    root.example("systemd/slotinit-mark-good.service", "/etc/systemd/system/slotinit-mark-good.service")
        .with("ln -s ../slotinit-mark-good.service etc/systemd/system/multi-user.target.wants/")
}

#[track_caller]
fn shuts_down_clean(guest: Guest) -> Text {
    let console = guest.power_off();
    // The mapping that systemd itself runs from always remains.
    console.lacks("Failed unmounting").lacks("FAILED").lacks("remaining file systems");
    console
}
