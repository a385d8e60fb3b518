//! OSTree deployments.

mod sysroot;

use rig::{Boot, Guest, Image};
use sysroot::matches_the_reference;

/// Asserts that this version has booted, and that libostree knows which deployment that is.
#[track_caller]
fn runs(guest: &Guest, stateroot: &str, version: &str) {
    assert_eq!(guest.run("cat /usr/version"), version);
    let directory = guest.mount("/").root;
    let deployment = directory.strip_prefix(&format!("/ostree/deploy/{stateroot}/deploy/")).unwrap();
    guest.run("ostree admin status").says(&format!("* {stateroot} {deployment}"));
}

/// Commits a version that also ships a new file in /etc, and deploys it.
#[track_caller]
fn update(guest: &Guest, version: &str, option: &str) {
    guest.run(&format!(
        "mkdir -p /tmp/new/usr/etc; echo {version} | tee /tmp/new/usr/version >/tmp/new/usr/etc/shipped
         ostree commit --branch=os --tree=ref=os --tree=dir=/tmp/new
         ostree admin deploy {option} os"
    ));
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn debian_updates_directly_and_staged_and_its_older_entries_still_boot() {
    let read_only = "ostree --repo=ostree/repo config set sysroot.readonly true";
    let disk = sysroot::debian().with(read_only).ext4("sysroot", 512);
    let guest = disk.boot_entry(1, "");
    runs(guest.is_running(), "main", "1");
    matches_the_reference(&guest);
    guest.run("systemctl show -P FragmentPath var.mount").says("/run/systemd/generator/");
    assert!(!guest.status["steps"].to_string().contains("mount /var"));
    guest
        .try_run("touch /usr/new /sysroot/new /boot/new")
        .1
        .says("/usr/new': Read-only")
        .says("/sysroot/new': Read-only")
        .says("/boot/new': Read-only");
    guest.run("echo first >/etc/edited; echo kept >/var/state");
    update(&guest, "2", "");
    guest.power_off();

    let guest = disk.boot_entry(1, "");
    runs(guest.is_running(), "main", "2");
    assert_eq!(guest.run("cat /etc/shipped /etc/edited /var/state"), "2\nfirst\nkept");
    update(&guest, "3", "--stage");
    guest.run("echo after staging >/etc/edited");
    guest.power_off();

    let guest = disk.boot_entry(1, "");
    runs(guest.is_running(), "main", "3");
    assert_eq!(guest.run("cat /etc/shipped /etc/edited /var/state"), "3\nafter staging\nkept");
    guest.power_off();

    let guest = disk.boot_entry(2, "");
    runs(guest.is_running(), "main", "2");
    guest.power_off();

    let guest = disk.boot_entry(3, "init=/usr/local/sbin/probe");
    runs(&guest, "second", "1");
    assert_eq!(guest.mount("/var").root, "/ostree/deploy/second/var");
    guest.run("test ! -e /var/state; test -e /sysroot/ostree/deploy/main/var/state");
}

#[test]
fn a_var_mount_unit_for_another_disk_is_left_to_work() {
    let place = "cd ostree/deploy/main/deploy/*.0/etc; mkdir -p systemd/system; printf '[Mount]\\nWhat=/dev/vdb\\n' >systemd/system/var.mount";
    let (sysroot, cmdline) = sysroot::probe();
    let guest = Boot::new(&sysroot.with(place).ext4("sysroot", 32), cmdline).unforeseen().boots();
    assert!(guest.tree().iter().all(|mount| !mount.starts_with("/var ")), "{:#?}", guest.tree());
}

#[test]
fn a_writable_sysroot_has_the_mounts_of_ostree_prepare_root() {
    let (sysroot, cmdline) = sysroot::probe();
    let guest = Boot::new(&sysroot.ext4("sysroot", 32), cmdline).boots();
    matches_the_reference(&guest);
    guest.run("touch /etc/new /var/new /sysroot/new /boot/new; test ! -e /run/ostree-sysroot-ro.stamp");
}

#[test]
fn a_hotfix_is_writable_even_without_rw() {
    let (sysroot, cmdline) = sysroot::probe();
    let hotfix =
        "cd ostree/deploy/main/deploy/*.0; mkdir .usr-ovl-{upper,work}; echo fixed >.usr-ovl-upper/version";
    let guest = Boot::new(&sysroot.with(hotfix).ext4("sysroot", 32), cmdline + " ro").boots();
    assert_eq!(guest.run("touch /usr/new; cat /usr/version"), "fixed");
    matches_the_reference(&guest);
}

#[test]
fn an_android_slot_boots_from_lvm_in_luks_with_a_transient_etc() {
    let sysroot =
        sysroot::probe().0.with("cd ostree; ln -s deploy/main/deploy/*.0 root.b").ext4("sysroot", 32);
    let disk = Image::lvm("vg", &[("system_a", &sysroot)]).luks("");
    let config = "[composefs]\nenabled = maybe\n[sysroot]\nreadonly = true\n[etc]\ntransient = true\n";
    let guest = Boot::new(&disk, "root=/dev/vg/system_a rw ostree=true androidboot.slot_suffix=_b")
        .file("/etc/crypttab", "vault /dev/vda /etc/key")
        .file("/etc/key", Image::KEY)
        .file("/usr/lib/ostree/prepare-root.conf", config)
        .boots();
    assert_eq!(
        guest.is_healthy_in("b").mount("/sysroot").to_string(),
        "/sysroot /dev/mapper/vg-system_a ext4 ro"
    );
    guest.run("touch /var/new /etc/new; test -s /etc/group; test -e /run/ostree/transient-etc/upper/new");
    assert_eq!(guest.run("cd /run/ostree; stat -c %a . .private transient-etc /etc"), "755\n0\n700\n755");

    let state = guest.run("base64 /run/ostree-booted");
    let as_glib_reads_it = disk.run(&format!(
        "base64 -d >state <<<'{state}'; ostree init --repo=repo
         ostree show --repo=repo --print-variant-type='a{{sv}}' state"
    ));
    // `ostree show` takes every number for big-endian, which these are not.
    let [device, inode] =
        ["%d", "%i"].map(|it| guest.run(&format!("stat -c {it} /")).parse::<u64>().unwrap().to_be());
    let identity = format!("(uint64 {device}, uint64 {inode})");
    assert_eq!(
        as_glib_reads_it,
        format!(
            "{{'backing-root-device-inode': <{identity}>, 'root.transient': <false>, 'root.transient-ro': <false>, \
             'sysroot-ro': <true>, 'transient-etc': <'/run/ostree/transient-etc'>}}"
        )
    );
}

#[test]
fn an_entry_whose_deployment_has_gone_fails_with_the_path() {
    let (sysroot, cmdline) = sysroot::probe();
    let disk = sysroot.with("rm -r ostree/deploy/main/deploy/*.0").ext4("sysroot", 32);
    let link = cmdline.split_once("ostree=").unwrap().1;
    Boot::new(&disk, &cmdline)
        .fails()
        .says(&format!("boot failed: {link} leads to /ostree/deploy/main/deploy/"));
}
