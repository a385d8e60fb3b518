//! No file is easier to reach on the data than at its own path.

use rig::{Ab, Boot, Tree};

#[test]
fn the_data_is_no_way_around_a_directorys_mode() {
    let root = Tree::probe()
        .file("/etc/passwd", "root:x:0:0::/:/bin/sh\nuser:x:1000:1000::/:/bin/sh\nmember:x:1001:50::/:/bin/sh\n")
        .file("/etc/rpi-image-gen/slot-shared.d/a.conf", "Version=1\nPath=/srv/staff/deep/app\n")
        .with(
            "for path in var/lib/private/app var/lib/private/old var/lib/open srv/staff/deep/app root/top var/log/journal; do
                 mkdir -p $path; echo text >$path/file
             done
             chmod 700 var/lib/private root var/log; chgrp 50 srv/staff; chmod 750 srv/staff",
        );
    // As an earlier release has stored it.
    let data = Tree::empty().file("/shared/var/lib/private/old/file", "text").ext4("PERSISTENT", 32);
    let disk = Ab::of(&root).with_data(data).disk();
    let config = "bind = /var/lib/private/app\nbind = /var/lib/private/old\nbind = /var/lib/open\nbind = top:/root/top";
    let guest = Boot::new(&disk, "slotinit.slot=a").config(config).boots();
    let readable = |user: &str| {
        guest.run(&format!(
            "for file in $(find /persistent/ -name file ! -path '*/slots/*' | sort); do
                     if su {user} -c \"cat $file\" >/dev/null 2>&1; then echo ${{file#/persistent/}}; fi
                 done"
        ))
    };
    guest.is_healthy_in("a");
    assert_eq!(readable("root").lines().count(), 6);
    assert_eq!(readable("user"), "shared/var/lib/open/file");
    assert_eq!(readable("member"), "shared/srv/staff/deep/app/file\nshared/var/lib/open/file");
}
