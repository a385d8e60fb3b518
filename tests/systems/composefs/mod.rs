//! Composefs, on sysroots that Debian testing's OSTree has made.

mod signed;
mod system;

use rig::{Boot, Guest, Image, Kernel, Ostree, Tree};

const CONFIG: &str = "/etc/ostree/prepare-root.conf";
const DEPLOYMENT: &str = "ostree/deploy/main/deploy/*.0";
const HOTFIX: &str = "mkdir .usr-ovl-upper .usr-ovl-work; echo fixed >.usr-ovl-upper/version";

/// The probe, in a commit whose image has a digest for each object.
fn sysroot() -> Tree {
    let root = Tree::probe()
        .with_blank_kernel()
        .with_ostree_of_testing()
        .file("/usr/local/libexec/reference", include_str!("reference.sh"))
        .file("/usr/lib/ostree/prepare-root.conf", "[composefs]\nenabled = verity\n");
    Ostree::Testing.deploy(root, "main", "--generate-composefs-metadata")
}

fn boot(disk: &Image, cmdline: &str, config: &str) -> Boot {
    Boot::new(disk, cmdline)
        .kernel(Kernel::Recent)
        .only_modules("virtio_pci,virtio_blk,ext4")
        .file(CONFIG, config)
}

fn enabled(value: &str) -> String {
    format!("[composefs]\nenabled = {value}\n")
}

/// Only a kernel can give files their fs-verity.
fn with_verity(disk: Image, cmdline: &str) -> Image {
    let disk = disk.with("tune2fs -O verity $IMAGE");
    let guest = boot(&disk, cmdline, &enabled("no")).modules("overlay").boots();
    guest.run(
        "ostree config --repo=/sysroot/ostree/repo set ex-integrity.fsverity yes; ostree admin post-copy",
    );
    guest.power_off();
    disk
}

/// Asserts that ostree-prepare-root makes the same mounts of this config, and leaves the same state.
#[track_caller]
fn matches_the_reference(guest: &Guest, config: &str) {
    let theirs = guest.run(&format!("unshare -m sh -e /usr/local/libexec/reference '{config}'"));
    guest.has_the_mounts_of(&theirs, "/run/stage/reference");
    let [ours, theirs] = ["/run/ostree-booted", "/run/theirs"].map(|state| {
        guest.run(&format!(
            "ostree show --repo=/sysroot/ostree/repo --print-variant-type='a{{sv}}' {state} |
                 sed 's/transient-etc[.]....../transient-etc/'"
        ))
    });
    assert_eq!(ours.says("backing-root-device-inode"), &theirs);
    assert_eq!(guest.try_run("readlink /run/systemd/volatile-root").1, guest.run("cat /run/their-disk"));
}

#[test]
fn each_mode_has_the_mounts_and_the_state_of_ostree_prepare_root() {
    let sysroot = sysroot();
    let cmdline = sysroot.entry_options();
    let disk = with_verity(sysroot.ext4("sysroot", 128), &cmdline);
    let hotfixed = sysroot.with(&format!("cd {DEPLOYMENT}; {HOTFIX}")).ext4("sysroot", 128);
    for (disk, config, written) in [
        (&disk, enabled("maybe"), "/etc /var /sysroot /boot"),
        (&disk, enabled("yes"), "/etc /var"),
        (&disk, enabled("verity"), "/etc /var"),
        (
            &disk,
            enabled("yes") + "[root]\ntransient = true\n[sysroot]\nreadonly = false",
            "/ /usr /etc /var /sysroot /boot",
        ),
        (&disk, enabled("verity") + "[root]\ntransient-ro = true\n[etc]\ntransient = true", "/etc /var"),
        (&hotfixed, enabled("yes"), "/usr /etc /var"),
    ] {
        let guest = boot(&disk.clone(), &cmdline, &config).boots();
        assert_eq!(
            (guest.mount("/").source.as_str(), &guest.status["verified"]),
            ("composefs", &false.into())
        );
        let takers =
            "echo $(for at in / /usr /etc /var /sysroot /boot; do touch $at/new 2>&- && echo $at; done)";
        assert_eq!(guest.run(takers), written, "{config}");
        guest.run("ostree admin status").says("* main ");
        matches_the_reference(&guest, &config);
    }
}

#[test]
fn only_maybe_does_without_an_image_and_only_where_there_is_none() {
    let sysroot = sysroot();
    let cmdline = sysroot.entry_options();
    let fails = |disk: &Image, value| boot(disk, &cmdline, &enabled(value)).fails();
    fails(&sysroot.ext4("sysroot", 128), "verity").says(".ostree.cfs has no fs-verity");
    sysroot.run(&format!("cd {DEPLOYMENT}; : >.ostree.cfs"));
    fails(&sysroot.ext4("sysroot", 128), "maybe").says(".ostree.cfs is not a composefs image");

    let disk = sysroot.with(&format!("rm {DEPLOYMENT}/.ostree.cfs")).ext4("sysroot", 128);
    fails(&disk, "yes").says("composefs is enabled, but there is no image");
    let guest = boot(&disk, &cmdline, &enabled("maybe")).boots();
    assert_eq!(guest.mount("/").fstype, "ext4");
    matches_the_reference(&guest, &enabled("maybe"));
}

#[test]
fn linux_6_1_takes_a_loop_device_and_is_refused_what_it_cannot_do() {
    let sysroot = sysroot();
    let (cmdline, disk) =
        (sysroot.entry_options(), sysroot.ext4("sysroot", 128).with("tune2fs -O verity $IMAGE"));
    let old =
        |words: &str| boot(&disk, &format!("{cmdline} {words}"), &enabled("yes")).kernel(Kernel::Linux6_1);
    old("ostree.prepare-root.composefs=verity").fails().says("overlayfs cannot require fs-verity");
    old("modprobe.blacklist=loop").fails().says("there is no loop device");
    let guest = old("").boots();
    assert_eq!(guest.run("cat /usr/version /sys/block/loop0/ro; ls -d /?? 2>&- || true"), "1\n1");
    matches_the_reference(&guest, &enabled("yes"));
}
