//! Ghaf's layout, under OVMF and systemd-boot.

use std::path::Path;

use rig::ghaf::{Release, initramfs, updates};
use rig::{Boot, Guest, Image, Nvram, Tree};

#[track_caller]
fn runs(guest: &Guest, release: &Release) {
    guest.is_healthy_in(release.revision);
    assert_eq!(guest.status["verified"], true);
    assert_eq!(guest.tree(), ["/ tmpfs tmpfs rw", "/nix/store /dev/mapper/nix-store erofs ro"]);
    guest.mapping("nix-store").table.says(&release.verity.hash);
    assert_eq!(guest.run("readlink /run/booted-system"), format!("/nix/store/system-{}", release.revision));
    let active = guest.run("echo $(lvm lvs --noheadings -o lv_name --select lv_active=active)");
    assert_eq!(active, format!("root_{0} verity_{0}", release.name()));
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn an_update_boots_and_a_corrupt_one_falls_back_after_three_tries() {
    let (one, two, three) = (Release::new("1.0"), Release::new("2.0"), Release::new("3.0"));
    // It comes before the others in the menu, and is the default by name.
    let esp = Image::esp(&one.entry(""), &initramfs().uki("9", &one.cmdline())).with(&format!(
        "echo default {} >conf; mmd -i $IMAGE loader; mcopy -i $IMAGE conf ::loader/loader.conf",
        one.entry("")
    ));
    let disk = Image::gpt(&[("ESP", &esp), ("luks", &one.pool())]);
    let updates = three.add_to(two.add_to(updates())).erofs();
    disk.explained(&format!("--strict --kernel-config {:?}", rig::Kernel::PACKED.config()))
        .says("Boots slot 1.0 (layout ghaf, verified)");
    let nvram = Nvram::blank();
    let machine = || nvram.boot(&disk).drive(&updates);

    let guest = machine().boots();
    runs(&guest, &one);
    guest.mount_for_updates().image(&two.install());
    guest.run("ls /boot/EFI/Linux").says(&two.entry("+3"));
    guest.power_off();

    let guest = machine().boots();
    runs(&guest, &two);
    guest.mount_for_updates().run(&format!("cd /boot/EFI/Linux; mv {} {}", two.entry("+2-1"), two.entry("")));
    guest.image_refuses(&three.install()).says("replace version 1.0").says("--replace-fallback");
    guest.image(&format!("{} --replace-fallback", three.install()));
    guest.run(&format!(
        "printf s | dd of=/dev/mapper/pool-root_{} bs=1 seek={} conv=fsync",
        three.name(),
        three.offset_of_a_byte_that_is_read()
    ));
    guest.power_off();

    for _ in 0..3 {
        machine().start().end_under_ovmf().says("Kernel panic - not syncing: dm-verity device corrupted");
    }
    let guest = machine().boots();
    runs(&guest, &two);
    assert_eq!(guest.mount_for_updates().slots(), "2.0 good running next, 3.0 failed 0");
    assert_eq!(guest.run("cd /boot/EFI/Linux; echo *"), format!("{} {}", two.entry(""), three.entry("+0-3")));
    guest.image(&three.install()).says("installed already, and has failed");
    guest.image("remove --version 3.0");
    assert_eq!(guest.slots(), "2.0 good running next, empty");
}

#[test]
fn a_bad_payload_a_dry_run_and_a_second_updater_change_nothing() {
    let (one, two) = (Release::new("1.0"), Release::new("2.0"));
    let disk = Image::gpt(&[("ESP", &one.esp(&initramfs())), ("luks", &one.pool())]);
    let updates = two.add_to(updates()).copy(Path::new("/usr/bin/flock"), "/flock").with(
        "for fault in short altered kernel; do mkdir $fault; cp -r 2.0* $fault; done
         truncate -s -9 short/2.0/root.raw.zst
         zstd -dc 2.0/root.raw.zst | sed 's/Stands in/stands in/' | zstd >altered/2.0/root.raw.zst
         printf x | dd of=kernel/2.0/kernel.efi bs=1 seek=999999 conv=notrunc",
    );
    let guest = Boot::from_ovmf(&disk).drive(&updates.erofs()).boots();
    guest.mount_for_updates();
    let install =
        |fault: &str| guest.image_refuses(&two.install().replace("/update/", &format!("/update/{fault}/")));
    install("short").says("cannot unpack /update/short/2.0/root.raw.zst");
    install("altered").says("pool/root_empty_0 does not match pool/verity_empty_0");
    install("kernel").says("kernel.efi does not have the manifest's sha256");

    guest
        .image(&format!("--dry-run {}", two.install()))
        .says(&format!("rename pool/root_empty_0 to root_{}", two.name()));
    guest.image_refuses("remove --version 1.0").says("is running");
    let (_, said) = guest
        .try_run("exec 9>/run/ota-update.lock; /update/flock 9; /update/slotctl image remove --version 1.0");
    said.says("another updater holds /run/ota-update.lock");
    assert_eq!(guest.slots(), "1.0 good running next, empty");
    guest.run("rm /sbin");
    guest.image_refuses("status").says("there is no lvm");
}

#[test]
fn an_ordinary_root_is_read_only_and_every_version_has_the_same_var() {
    let [one, two] =
        ["1", "2"].map(|name| Tree::probe().file("/var/lib/seeded", name).with("mkdir persist").erofs());
    let [tree_one, tree_two] = [&one, &two].map(|root| root.verity(""));
    let name = |role, revision, hash: &str| format!("{role}_{revision}_{}", &hash[..16]);
    let pool = Image::lvm(
        "pool",
        &[
            (&name("root", 1, &tree_one.hash), &one),
            (&name("verity", 1, &tree_one.hash), &tree_one.tree),
            (&name("root", 2, &tree_two.hash), &two),
            (&name("verity", 2, &tree_two.hash), &tree_two.tree),
            ("persist", &Tree::empty().ext4("", 32)),
        ],
    );
    let boot =
        |revision, hash| Boot::new(&pool, format!("ghaf.revision={revision} ghaf.storehash={hash}")).boots();

    let guest = boot(1, &tree_one.hash);
    assert_eq!(guest.is_healthy_in("1").status["layout"], "ghaf");
    guest.run("echo kept >/var/note");
    let identity = guest.run("cat /etc/machine-id");
    guest.power_off();

    let guest = boot(2, &tree_two.hash);
    assert_eq!(
        guest.is_healthy_in("2").tree(),
        [
            "/ /dev/mapper/nix-store erofs ro",
            "/etc/machine-id /dev/mapper/pool-persist[/common/etc/machine-id] ext4 rw",
            "/home /dev/mapper/pool-persist[/home] ext4 rw",
            "/persist /dev/mapper/pool-persist ext4 rw",
            "/var /dev/mapper/pool-persist[/var] ext4 rw",
            "/var/log/journal /dev/mapper/pool-persist[/log/journal] ext4 rw",
        ]
    );
    assert_eq!(guest.run("cat /var/note /var/lib/seeded /etc/machine-id"), format!("kept\n2{identity}"));
}

#[test]
fn a_store_without_prepare_root_starts_only_by_a_script() {
    let release = Release::new("1.0");
    let boot = |init| Boot::new(&release.pool(), format!("{} init=/nix/store/{init}", release.cmdline()));
    boot("tools/sbin/init")
        .fails()
        .says("has no /nix/store/tools/sbin/prepare-root, so its init would find / empty");
    boot("tools/stage-2").boots().is_healthy_in("1.0");
}

#[test]
fn the_pool_may_be_inside_luks_and_the_loader_picks_among_cloned_disks() {
    let (release, mut initramfs) = (Release::new("1.0"), initramfs());
    initramfs.add_file("/etc/crypttab", "crypted PARTLABEL=luks /etc/key");
    initramfs.add_file("/etc/key", Image::KEY);
    let pool = release.pool().luks("");
    let [clone, disk] =
        [Image::blank(1), release.esp(&initramfs)].map(|esp| Image::gpt(&[("ESP", &esp), ("luks", &pool)]));
    let guest = Boot::from_ovmf(&clone).drive(&disk).boots();
    runs(&guest, &release);
    assert_eq!(guest.run("ls /sys/block/dm-0/slaves"), "vdb2");
    assert_eq!(guest.status["devices"]["disk"], "/dev/vdb");
}

#[test]
fn a_missing_version_fails_with_those_that_are_installed_even_under_rootwait() {
    let release = Release::new("1.0");
    let cmdline = release.cmdline().replace("revision=1.0", "revision=2.0") + " rootwait slotinit.timeout=2";
    let console = Boot::new(&release.pool(), cmdline).fails();
    console
        .says("no device /dev/mapper/pool-root_2.0_")
        .says(&format!("installed versions: {}\n", release.name()));
}
