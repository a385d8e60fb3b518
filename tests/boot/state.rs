//! /var, /home, the journal and the machine-id, on the data partition.

use rig::{Ab, Boot, Image, Text, Tree};

#[test]
fn var_belongs_to_its_slot_and_the_rest_to_both() {
    let disk = Ab::probe().disk();
    let mark = "for path in /var /home /var/log/journal; do cat $path/mark 2>/dev/null || :; echo $slot >>$path/mark; done";
    let mut ids = Vec::new();
    for (slot, seen) in [("a", ""), ("b", "a\na"), ("a", "a\na\nb\na\nb")] {
        let guest = Boot::new(&disk, format!("slotinit.slot={slot}")).boots();
        assert_eq!(guest.is_healthy_in(slot).run(&format!("slot={slot}; {mark}")), seen);
        assert_eq!(guest.mount("/var").root, format!("/slots/system_{slot}/var"));
        ids.push(guest.run("cat /etc/machine-id"));
        guest.power_off();
    }
    assert!(ids[0].len() == 32 && ids.iter().all(|id| *id == ids[0]), "{ids:?}");
}

#[test]
fn the_mounts_are_those_of_the_raspberry_pi_layout() {
    let root = Tree::probe().with("mkdir -p boot/firmware bootfs");
    let guest = Boot::new(&Ab::of(&root).disk(), "slotinit.slot=b").boots();
    let expected = [
        "/ /dev/vda5 erofs ro",
        "/boot/firmware /dev/vda3 vfat ro",
        "/bootfs /dev/vda1 vfat rw",
        "/etc/machine-id /dev/vda6[/common/etc/machine-id] ext4 rw",
        "/home /dev/vda6[/home] ext4 rw",
        "/persistent /dev/vda6 ext4 rw",
        "/var /dev/vda6[/slots/system_b/var] ext4 rw",
        "/var/log/journal /dev/vda6[/log/journal] ext4 rw",
    ];
    assert_eq!(guest.tree(), expected);
    let data = guest.mount("/persistent");
    assert_eq!(
        [data.options, data.superblock_options],
        ["rw,noatime", "rw,lazytime,errors=remount-ro,commit=60"]
    );
    assert_eq!(guest.run("stat -c '%a %u %g' /var/log/journal"), "2755 0 999");
    // systemd makes every mount shared, and what it then mounts must not show on the other side.
    guest.run("mount --make-rshared /; mount -t tmpfs later /var/log");
    guest.run("cat /proc/mounts").says("later /var/log ").lacks("later /persistent");
}

#[test]
fn seeding_keeps_all_that_a_file_has() {
    let root = Tree::probe().with(
        "mkdir -p var/lib/app; cd var/lib/app
         echo text >file; ln file twin; ln -s /nowhere link; mkfifo pipe; mknod null c 1 3
         truncate -s 3M sparse; chown -h 12:34 file link .; chmod 4711 file; chmod 1770 .
         setfattr -n user.note -v kept file; setfacl -m u:56:r pipe; setfacl -dm g:78:rx .
         touch -hd '2001-02-03 04:05:06' * .",
    );
    let disk = Ab::of_image(root.ext4("system", 16)).disk();
    Boot::new(&disk, "slotinit.slot=a").boots().power_off();
    let describe = |image: Image, directory: &str| {
        let names = [".", "file", "twin", "link", "pipe", "null", "sparse"];
        let stats =
            names.map(|name| format!("stat {directory}/{name}\nea_list {directory}/{name}\n")).concat();
        image.run(&format!(
            "debugfs -f - $IMAGE <<<'{stats}' |
             grep -oE 'Type: [a-zA-Z ]+Mode: +[0-9]+|User: .*|Links: [0-9]+|mtime: 0x[0-9a-f]+|Device major.*|Fast link.*|(user|system)\\..*'"
        ))
    };
    let original = describe(disk.partition(4), "/var/lib/app");
    assert!(
        ["user.note", "posix_acl_access", "posix_acl_default", "Links: 2", "04711"]
            .iter()
            .all(|fact| original.contains(fact)),
        "{original}"
    );
    assert_eq!(describe(disk.partition(6), "/slots/system_a/var/lib/app"), original);
}

#[test]
fn symlinks_of_the_image_resolve_inside_it() {
    let root = Tree::probe().file("/var/home/user/.profile", "seeded").with(
        "rmdir home persistent; ln -s var/home home
         mkdir -p mnt/state; ln -s /mnt/state persistent",
    );
    let guest = Boot::new(&Ab::of(&root).disk(), "slotinit.slot=a").boots();
    assert_eq!(guest.is_healthy_in("a").mount("/var/home").root, "/home");
    assert_eq!(guest.run("cat /home/user/.profile /persistent/home/user/.profile"), "seededseeded");
}

#[test]
fn a_symlink_on_the_data_partition_never_leads_out_of_it() {
    let data = Tree::empty().with(
        "ln -s /proc home
         mkdir -p slots/system_a/var && ln -s ../../../../../etc slots/system_a/var/log",
    );
    let guest =
        Boot::new(&Ab::probe().with_data(data.ext4("PERSISTENT", 32)).disk(), "slotinit.slot=a").boots();
    guest.degraded().says("data:/home passes a symlink").says("/var/log/journal passes a symlink");
    assert_eq!(guest.mount("/home").fstype, "tmpfs");
    assert!(!guest.tree().iter().any(|mount| mount.starts_with("/etc/journal")), "{:#?}", guest.tree());
}

#[test]
fn a_steady_boot_writes_no_file() {
    let root = Tree::probe()
        .file("/srv/app/conf", "1")
        .file("/etc/rpi-image-gen/slot-shared.d/a.conf", "Version=1\nPath=/srv/app");
    let disk = Ab::of(&root).disk();
    let [first, second] = [(); 2].map(|()| {
        let guest = Boot::new(&disk, "slotinit.slot=a slotinit.grow=yes").boots();
        let changes = guest.run("find /persistent | xargs stat -c '%n %i %z'");
        guest.power_off();
        changes
    });
    assert_eq!(first.says("/persistent/shared/srv/app/conf"), &second);
}

#[test]
fn the_factory_copies_fill_what_the_image_lacks_and_a_lost_home_is_named() {
    let root = Tree::probe()
        .file("/etc/passwd", "kept:x:1000:1000::/home/kept:/bin/sh\nlost:x:1001:1001::/home/lost:/bin/sh\n")
        .file("/var/lib/both", "image ")
        .file("/usr/share/factory/var/lib/both", "factory ")
        .file("/usr/share/factory/var/lib/app/state", "state ")
        .file("/usr/share/factory/home/kept/key", "key");
    let data = Tree::empty().file("factory-reset", "").file("home/lost/key", "").ext4("PERSISTENT", 32);
    let disk = Ab::of(&root).with_data(data).disk();
    for words in ["slotinit.bind=/var/lib/app", "slotinit.data=none"] {
        let guest = Boot::new(&disk, format!("slotinit.slot=a {words}")).boots();
        assert_eq!(guest.run("cat /var/lib/both /var/lib/app/state /home/kept/key"), "image state key");
        for said in [guest.console(), Text(guest.status["warnings"].to_string())] {
            said.says("user lost has no home /home/lost").lacks("user kept");
        }
    }
}
