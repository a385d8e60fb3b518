//! Inputs that are odd, or no good.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

#[test]
fn a_bad_input_is_slotctls_error_and_no_verdict() {
    let desk = crate::seal::desk();
    for (options, expected) in [
        ("absent.img", "cannot read absent.img"),
        (".", ". is neither a disk image nor a block device"),
        ("sda=image sda=image", "image has no name of its own"),
        ("image --rootfs image", "--rootfs image is not a directory"),
        ("image --initramfs image", "image: not an initramfs"),
        ("image --key-file absent", "cannot read absent"),
    ] {
        let printed = finish(&mut desk.command(&format!("explain {options} --cmdline ro")), 1);
        assert_says(&printed.stderr, expected);
        assert_eq!(printed.stdout, "");
    }
    explain(&desk, "image --sector-size 500", "", 2);
}

#[test]
fn a_command_line_need_not_be_text_but_must_make_sense() {
    let desk = crate::seal::desk();
    let cmdline = OsStr::from_bytes(b"splash=\xff root=/dev/nvme0n1");
    let printed = finish(desk.command("explain image --cmdline").arg(cmdline), 0);
    assert_says(&printed.stdout, "Boots /dev/nvme0n1 (layout plain) into /sbin/init");
    assert_says(&explain(&desk, "image", "slotinit.slot=c", 1), "slotinit: boot failed: slotinit.slot=: ");
    assert_says(&explain(&desk, "image", "", 1), "slotinit: boot failed: nothing says which slot to boot");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_label_cannot_drive_the_terminal() {
    let desk = desk();
    shell(&desk, "sgdisk -c \"1:$(printf 'a\\033[2J')\" disk.img");
    let drawing = explain(&desk, "disk.img", SLOT_A, 0);
    assert!(drawing.contains("a\\x1b[2J") && !drawing.contains('\x1b'), "{drawing}");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_table_for_other_sectors_does_not_boot() {
    assert_says(&explain(&desk(), "disk.img --sector-size 4096", SLOT_A, 1), "512");
}
