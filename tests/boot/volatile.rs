//! The words that keep a root from being written, and those that we do not honour.

use rig::{Ab, Boot, Image, Tree};

#[test]
fn changes_go_to_ram_and_the_card_is_not_written() {
    let root = Tree::probe().with("mkdir usr; cp -a bin sbin usr");
    let card = Image::mbr(&[&root.ext4("rootfs", 16)]);
    let before = card.checksum();
    for (word, fstype) in [
        ("overlayroot=tmpfs", "overlay"),
        ("systemd.volatile=overlay", "overlay"),
        ("systemd.volatile=yes", "tmpfs"),
    ] {
        let guest = Boot::new(&card, format!("root=/dev/vda1 rw {word}")).boots();
        assert_eq!(guest.mount("/").fstype, fstype);
        guest.run("touch /new /etc/new; test $(readlink /run/systemd/volatile-root) = /dev/block/$(cat /sys/block/vda/vda1/dev)");
        guest.power_off();
        assert_eq!(card.checksum(), before, "{word}");
    }
}

#[test]
fn a_slot_becomes_writable_and_keeps_its_state() {
    let guest = Boot::new(&Ab::probe().disk(), "slotinit.slot=a overlayroot=tmpfs").boots();
    guest.is_healthy_in("a").run("touch /new");
    assert_eq!(guest.mount("/home").source, "/dev/vda6");
}

#[test]
fn a_word_that_is_not_honoured_is_a_warning_or_where_it_would_verify_a_failure() {
    let root = Tree::probe().erofs();
    let guest = Boot::new(&root, "root=/dev/vda resume=/dev/vdb").boots();
    assert_eq!(
        guest.status["warnings"][0],
        "ignored resume on the command line: a hibernated system is not resumed"
    );
    drop(guest);
    Boot::new(&root, "root=/dev/vda verity.usrhash=abcd")
        .fails()
        .says("verity.usrhash= asks for a verification");
}
