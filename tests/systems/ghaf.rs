//! Ghaf's update cycle: Debian 13 with its ukify, sbsign, lvm and systemd-boot, and power cuts.

use rig::ghaf::{self, Release};
use rig::{Arch, Boot, Drive, Guest, Image, Initramfs, Kernel, Nvram, Tree, WriteLog, host};

use crate::shuts_down_clean;

pub const PACKAGES: [&str; 6] =
    ["lvm2", "systemd-boot", "systemd-boot-efi", "systemd-ukify", "sbsigntool", "e2fsprogs"];
const FSTAB: &str = "PARTLABEL=ESP /boot vfat umask=0077\n/dev/vdb /update erofs ro,nofail\n";

fn debian(version: &str) -> Tree {
    Tree::debian_13_with(&PACKAGES)
        .with_modules(Kernel::PACKED, "vfat nls_cp437 nls_ascii")
        .file("/etc/fstab", FSTAB)
        // Debian 13 may mount /run/lock while this unit is using it.
        .file("/etc/systemd/system/lvm2-monitor.service.d/lock.conf", "[Unit]\nAfter=run-lock.mount\n")
        .file("/etc/version", version)
        .with("mkdir persist update")
}

/// For the second drive, with the slotctl that ships.
fn updates() -> Tree {
    Tree::empty().copy(&host::program("slotctl", Arch::X86_64), "/slotctl")
}

/// The manual's commands, in a root that has the tools. The payloads end up in /tmp/out.
fn workshop() -> Tree {
    let modules = vec!["virtio_pci,virtio_blk,efivarfs,erofs,ext4,dm-verity".into()];
    let (key, passphrase) = Nvram::KEY;
    debian("")
        .copy(&host::program("slotctl", Arch::X86_64), "/usr/bin/slotctl")
        .copy(&host::kernel(Kernel::PACKED).join("vmlinuz"), "/tmp/vmlinuz")
        .copy(&Initramfs { modules, ..ghaf::initramfs() }.build().path(), "/tmp/initramfs.img")
        .with(&format!(
            "openssl pkey -in {key} -passin pass:{passphrase} -out tmp/db.key; cp {} tmp/db.pem",
            Nvram::CERTIFICATE
        ))
}

/// Gives its root hash.
fn release(workshop: &Tree, version: u32, root: &Tree, boot: &str) -> String {
    std::fs::copy(root.erofs().path(), workshop.path().join("tmp/root.erofs")).unwrap();
    workshop.run_inside(&format!(
        "cd /tmp
         for out in again out; do
             manifest=$(slotctl manifest build --version {version} --root root.erofs {boot} -o $out/{version})
         done
         diff -r again/{version} out/{version}
         slotctl manifest sign --manifest $manifest --key db.key --cert db.pem >&2
         sbverify --cert db.pem out/{version}/*.efi >&2
         test -z \"$(slotctl image validate --manifest $manifest 2>&1 >verdict)\"
         cut -d' ' -f6 verdict"
    ))
}

#[test]
fn debian_is_updated_blessed_and_rolled_back() {
    let workshop = workshop();
    let parts = format!("--kernel vmlinuz --initramfs initramfs.img --cmdline '{}'", Arch::X86_64.cmdline());
    let hash = release(&workshop, 1, &debian("1"), &parts);
    release(&workshop, 2, &debian("2"), "--uki out/1/*.efi");
    for broken in [3, 0] {
        release(&workshop, broken, &Tree::busybox(Arch::X86_64), &parts);
    }
    workshop.run_inside(
        "cd /tmp; sbsign --key db.key --cert db.pem --output loader /usr/lib/systemd/boot/efi/systemd-bootx64.efi",
    );

    let made = workshop.path().join("tmp");
    let [root, tree] = ["root", "verity"]
        .map(|role| Image::blank(0).with(&format!("zstd -dc {made:?}/out/1/ghaf_{role}_* >$IMAGE")));
    let [root_name, tree_name] = ["root", "verity"].map(|role| format!("{role}_1_{}", &hash[..16]));
    let pool = Image::lvm(
        "pool",
        &[(&root_name, &root), (&tree_name, &tree), ("persist", &Tree::empty().ext4("", 200))],
    );
    let esp = Tree::empty()
        .copy(&made.join("loader"), "/EFI/BOOT/BOOTX64.EFI")
        .with(&format!("mkdir EFI/Linux; cp {made:?}/out/1/*.efi EFI/Linux"))
        .vfat("ESP", 100);
    let disk = Image::gpt(&[("ESP", &esp), ("luks", &pool.with_free_extents((root.size() >> 20) + 30))]);
    disk.run("sgdisk -t 1:ef00 $IMAGE");
    let updates = updates().with(&format!("cp -r {made:?}/out/[023] .")).erofs();
    disk.explained(&format!("--strict --kernel-config {:?}", rig::Kernel::PACKED.config()))
        .says("Boots slot 1 (layout ghaf, verified)");
    let nvram = Nvram::blank();
    let runs = |nvram: &Nvram, version: &str| {
        let guest = nvram.boot(&disk).drive(&updates).boots();
        assert_eq!(guest.is_healthy_in(version).is_running().run("cat /etc/version"), version);
        guest
    };
    // With udev, as a device has it.
    let image = |guest: &Guest, arguments: &str| guest.run(&format!("/update/slotctl image {arguments}"));

    let guest = runs(&nvram, "1");
    guest.run("echo kept >/var/note; bootctl set-default @current");
    // As a hardened service, and with lvm behind a script.
    let said = guest.run(
        "printf '#!/bin/sh\\n/usr/sbin/lvm \"$@\"\\nexit $?' >/tmp/lvm; chmod +x /tmp/lvm
         systemd-run --wait --pipe -p SystemCallFilter=@system-service -E PATH=/tmp:/usr/bin \\
             /update/slotctl image install --manifest /update/2/*.manifest",
    );
    said.says("status=0").lacks("power cut");
    image(&guest, "install --manifest /update/2/*.manifest").says("installed already");
    assert_eq!(guest.slots(), "1 good running, 2 on trial 3 next");
    guest
        .run("bootctl list --json=short")
        .says(r#""sortKey":"nixos","version":"2""#)
        .says(r#""triesLeft":3"#);
    shuts_down_clean(guest);

    let guest = runs(&nvram, "2");
    assert_eq!(guest.slots(), "1 good, 2 good running next");
    image(&guest, "install --validate --manifest /update/3/*.manifest");
    shuts_down_clean(guest);

    for _ in 0..3 {
        nvram.boot(&disk).start().end_under_ovmf().says("boot failed: no init in slot 3");
    }
    let guest = runs(&Nvram::with_secure_boot(), "2");
    guest.run("bootctl status").says("Secure Boot: enabled");
    assert_eq!(guest.run("cat /var/note"), "kept");
    assert_eq!(guest.slots(), "1 good, 2 good running next, 3 failed 0");
    shuts_down_clean(guest);

    let guest = runs(&nvram, "2");
    image(&guest, "remove --version 3");
    assert_eq!(guest.slots(), "1 good, 2 good running next, empty");

    // A downgrade moves the others back, and must fall back all the same.
    image(&guest, "install --manifest /update/0/*.manifest");
    assert_eq!(guest.slots(), "0 on trial 3 next, 1 good 0, 2 good 0 running");
    guest.run("cd /boot/EFI/Linux; name=$(echo ghaf-0-*); mv $name ${name%+*}+1-2.efi");
    shuts_down_clean(guest);
    nvram.boot(&disk).start().end_under_ovmf().says("boot failed: no init in slot 0");
    assert_eq!(runs(&nvram, "2").slots(), "0 failed 0, 1 good 0, 2 good running next");
}

const INSTALL: &str = "install --replace-fallback --manifest /update/3.0.manifest";

/// The writes of one command, on a disk where version 2.0 runs beside 1.0.
struct Recording {
    two: Release,
    updates: Image,
    disk: Image,
    log: WriteLog,
}

impl Recording {
    fn of(command: &str) -> Self {
        let [one, two, three] = ["1.0", "2.0", "3.0"].map(Release::new);
        let updates = three.add_to(two.add_to(updates())).erofs();
        let disk = Image::gpt(&[("ESP", &one.esp(&ghaf::initramfs())), ("luks", &one.pool())]);
        let boot = |drive: Drive| Boot::from_ovmf(drive).drive(&updates).boots();
        let guest = boot((&disk).into());
        guest.mount_for_updates().image(&two.install());
        guest.run(&format!("cd /boot/EFI/Linux; mv {} {}", two.entry("+3"), two.entry("")));
        guest.power_off();

        let (log, copy) = (Image::blank(0), disk.clone());
        let guest = boot(Drive::from(&copy).logged(&log));
        // The kernel then starts to write a UKI before slotctl asks, as it does with a large one or on a busy device.
        guest.run("echo $((1 << 20)) >/proc/sys/vm/dirty_background_bytes");
        guest.mount_for_updates().image(command);
        drop(guest);
        Self { two, updates, disk, log: WriteLog::read(&log) }
    }
}

/// `finish` gets each machine that has booted after a cut in `command`.
fn survives_cuts(cuts: usize, command: &str, finish: impl Fn(&Guest)) {
    let Recording { two, updates, disk, log } = Recording::of(command);
    let (initramfs, mut proven) = (ghaf::initramfs().build(), Vec::new());
    for cut in 0..cuts {
        let flushes = cut * log.flushes() / cuts;
        println!("{command}: cut {cut}, after {flushes} of {} flushes", log.flushes());
        let torn = log.cut(&disk, flushes, cut as u64);
        // The firmware is slow, and would do the same again with the same ESP.
        let esp = torn.partition(1).checksum();
        let direct = || Boot::new(&torn, two.cmdline()).kernel(Kernel::PACKED).initramfs(&initramfs.path());
        let guest = if proven.contains(&esp) {
            direct().drive(&updates).start().guest()
        } else {
            Boot::from_ovmf(&torn).drive(&updates).boots()
        };
        // The last write of all may have been kept.
        let is_updated = flushes + 2 >= log.flushes() && guest.status["slot"] == "3.0";
        proven.extend((!is_updated).then_some(esp));
        finish(guest.is_healthy_in(if is_updated { "3.0" } else { "2.0" }).mount_for_updates());
        guest.run("dmesg").lacks("FAT-fs (vda1): error");
    }
}

#[test]
fn no_power_cut_spoils_an_install() {
    survives_cuts(70, INSTALL, |guest| {
        guest.image(INSTALL);
        let slots = guest.slots();
        let finished = ["2.0 good running, 3.0 on trial 3 next", "2.0 good, 3.0 on trial 2 running next"];
        assert!(finished.contains(&slots.as_str()), "{slots}");
        guest.run("cmp /boot/EFI/Linux/ghaf-3* /update/3.0/kernel.efi");
    });
}

/// With no boot, many more of the cuts in the last step can be tried.
#[test]
fn no_cut_leaves_a_uki_with_free_clusters_or_a_part_that_looks_whole() {
    const LAST_FLUSHES: usize = 4;
    let Recording { disk, log, updates, .. } = Recording::of(INSTALL);
    let whole = updates.run("fsck.erofs --extract=files $IMAGE; sha256sum <files/3.0/kernel.efi");
    let mut parts = 0;
    for seed in 0..25 * LAST_FLUSHES {
        let flushes = log.flushes() - 1 - seed % LAST_FLUSHES;
        println!("cut {seed}, after {flushes} of {} flushes", log.flushes());
        let esp = log.cut(&disk, flushes, seed as u64).partition(1);
        let faults = esp.run("fsck.vfat -n -F 1 $IMAGE 2>&1 || true");
        assert!(faults.contains(" files, ") && !faults.contains("Contains a free cluster"), "{faults}");
        // The last two flushes are those of the copy, which takes nearly all of the time.
        assert!(flushes + 2 < log.flushes() || !faults.contains("Reclaimed"), "{faults}");
        let start = "mcopy -i $IMAGE '::/EFI/Linux/ghaf-3*' uki 2>/dev/null || exit 0; od -An -N2 -tx1 uki";
        match esp.run(start).trim() {
            "" => {}
            "00 00" => parts += 1,
            _ => assert_eq!(esp.run("sha256sum <uki"), whole),
        }
    }
    assert!(parts > 0, "no cut fell into the writing of the UKI");
}

#[test]
fn no_power_cut_spoils_a_removal() {
    let command = "remove --version 1.0";
    survives_cuts(30, command, |guest| {
        let (status, said) = guest.try_image(command);
        assert!(status == 0 || said.contains("no version 1.0 is installed"), "{said}");
        assert_eq!(guest.slots(), "2.0 good running next, empty");
    });
}
