//! Without `--cmdline`: the boots that a disk describes itself.

use super::*;

const SURVEY: &str = "explain disk.img";

/// With `Image`, an arm64 kernel of the initramfs's release, as far as its header and banner go.
fn desk_with_kernel() -> Desk {
    let desk = desk();
    pack(&desk, EVERY_FEATURE, EVERY_DRIVER, "");
    desk.write(
        "Image",
        [&[0; 56][..], b"ARM\x64 Linux version %s Linux version 6.1.0 (a@b)", &[0; 128]].concat(),
    );
    shell(&desk, "mkdir -p root/lib/modules/6.1.0; mkfs.erofs root.img root; truncate -s 1M empty.img");
    desk
}

/// Makes `NAME.img` of the directory `NAME`, which gets the kernel and initramfs under these names.
fn fat(desk: &Desk, name: &str, kernel: &str, initramfs: &str) {
    shell(
        desk,
        &format!(
            "install -D Image {name}/{kernel}; install -D initramfs.img {name}/{initramfs}
             rm -f {name}.img; mkfs.vfat -C {name}.img 2048; mcopy -s -i {name}.img {name}/* ::"
        ),
    );
}

#[track_caller]
fn summary(desk: &Desk, code: i32) -> Vec<String> {
    let printed = finish(&mut desk.command(SURVEY), code).stdout;
    let lines = printed.lines().skip(1).take_while(|line| !line.is_empty());
    lines.map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
}

#[test]
#[ignore = "needs sgdisk, mkfs and mtools"]
fn a_raspberry_pi_has_a_boot_for_each_partition_and_a_spare_slot_is_only_noted() {
    let desk = desk_with_kernel();
    desk.write(
        "a/config.txt",
        "auto_initramfs=1\n[pi1]\nkernel=none.img\n[tryboot]\nkernel=x\n[all]\ninclude more.txt\n",
    );
    desk.write("a/more.txt", "cmdline=words.txt\n");
    desk.write("a/words.txt", "root=/dev/disk/by-slot/active/system\r\nslotinit.slot=b\n");
    fat(&desk, "a", "kernel8.img", "initramfs8");
    let disk = |default: u32, boot_b: &str, system_b: &str| {
        desk.write(
            "config/autoboot.txt",
            format!("[all]\nboot_partition={default}\n[tryboot]\nboot_partition={}\n", 5 - default),
        );
        fat(&desk, "config", "x", "y");
        let (boot_b, system_b) = (format!("boot_b={boot_b}"), format!("system_b={system_b}"));
        partition(
            &desk,
            &[
                "bootconfig=config.img",
                "boot_a=a.img",
                &boot_b,
                "system_a=root.img",
                &system_b,
                "persistent=data.img",
            ],
        );
    };
    let a = "boot_a:/config.txt, kernel8.img";
    let b = a.replace("_a", "_b");

    disk(3, "a.img", "root.img");
    assert_eq!(
        summary(&desk, 0),
        [format!("✓ {a} boots slot a (layout ab)"), format!("✓ {b} default boots slot b (layout ab)")]
    );
    let all: Value = serde_json::from_str(&desk.succeeds(&format!("{SURVEY} --json --strict"))).unwrap();
    assert_eq!((&all["version"], &all["boots"]), (&1.into(), &true.into()));
    assert_eq!([each(&all["entries"], "slot"), each(&all["entries"], "source")], [["a", "b"], [a, &b]]);

    for (boot_b, system_b) in [("a.img", "empty.img"), ("boot.img", "root.img")] {
        disk(2, boot_b, system_b);
        assert_eq!(summary(&desk, 0)[1], format!("- {b} is an empty slot"));
        disk(3, boot_b, system_b);
        assert_says(&summary(&desk, 1)[1], &format!("✗ {b} default fails: "));
    }
}

#[test]
#[ignore = "needs sgdisk, mkfs and mtools"]
fn entries_and_extlinux_are_each_held_against_their_kernel() {
    let desk = desk_with_kernel();
    let entry = |kernel: &str, slot| {
        format!("title T\nlinux /{kernel}\ninitrd /initrd\noptions quiet\noptions slotinit.slot={slot}\n")
    };
    desk.write("esp/loader/entries/os-9.conf", entry("Image", "a"));
    desk.write("esp/loader/entries/os-10.conf", entry("Image", "b"));
    desk.write("esp/loader/entries/os-11+0-3.conf", entry("gone", "b"));
    let extlinux = "DEFAULT two\nlabel one\n KERNEL ../Image\n append rauc.slot=A\nlabel two\n linux /other\n initrd /initrd\n append rauc.slot=B
        label three\n linux /pc\n initrd /initrd\n append rauc.slot=B\nlabel four\n linux /Image\n append root=${uuid}";
    desk.write("esp/extlinux/extlinux.conf", extlinux);
    shell(&desk, "sed s/6.1.0/6.2.0/ Image | gzip >esp/other");
    desk.write(
        "esp/pc",
        [&[0; 0x202][..], b"HdrS", &[0; 8], &[0x40, 0], &[0; 0x26], &[1], &[0; 9], b"6.1.0 ", &[0; 128]]
            .concat(),
    );
    fat(&desk, "esp", "Image", "initrd");
    partition(&desk, &["esp=esp.img", "system_a=root.img", "system_b=root.img", "persistent=data.img"]);
    let label = "esp:/extlinux/extlinux.conf, label";
    assert_eq!(
        summary(&desk, 1),
        [
            "✓ esp:/loader/entries/os-10.conf default boots slot b (layout ab)".into(),
            "✓ esp:/loader/entries/os-9.conf boots slot a (layout ab)".into(),
            "✗ esp:/loader/entries/os-11+0-3.conf fails: the boot loader would not find esp:/gone".into(),
            format!("✓ {label} one boots slot a (layout ab)"),
            format!(
                "✗ {label} two default fails: the initramfs has modules for 6.1.0, but the kernel is 6.2.0"
            ),
            format!(
                "✗ {label} three fails: the initramfs is for aarch64, but the kernel beside it is for x86_64"
            ),
        ]
    );
    let printed = finish(&mut desk.command(SURVEY), 1);
    assert_says(&printed.stdout, "this boot has no initramfs of slotinit's");
    assert_says(&printed.stderr, &format!("what the variables in {label} four would boot is not explained"));
    assert!(!printed.stdout.contains("no modules for its kernel"));
    shell(&desk, "mv root/lib/modules/6.1.0 root/lib/modules/6.0; mkfs.erofs root.img root");
    partition(&desk, &["esp=esp.img", "system_a=root.img"]);
    assert_says(
        &finish(&mut desk.command(SURVEY), 1).stdout,
        "the root has no modules for its kernel, 6.1.0",
    );
}

#[test]
#[ignore = "needs sgdisk, mkfs and mtools"]
fn the_default_is_the_one_that_systemd_boot_would_start() {
    let desk = desk_with_kernel();
    for (name, keys) in [("a", "sort-key os\nversion 10"), ("ab", "sort-key os\nversion 9"), ("z", "")] {
        let entry = format!("linux /Image\ninitrd /initrd\noptions slotinit.slot=a\n{keys}");
        desk.write(&format!("esp/loader/entries/{name}.conf"), entry);
    }
    for (wanted, chosen) in [("", "a"), ("default z", "z"), ("default a?.conf", "ab"), ("default gone", "a")]
    {
        desk.write("esp/loader/loader.conf", wanted);
        shell(&desk, "rm -f esp.img");
        fat(&desk, "esp", "Image", "initrd");
        partition(&desk, &["esp=esp.img", "system_a=root.img", "persistent=data.img"]);
        assert_says(&summary(&desk, 0)[0], &format!("/entries/{chosen}.conf default"));
    }
}

#[test]
#[ignore = "needs sgdisk, mkfs and mtools"]
fn a_script_is_named_and_the_command_line_asked_for() {
    let desk = desk_with_kernel();
    fat(&desk, "boot", "Image", "boot.scr");
    partition(&desk, &["boot=boot.img", "system_a=root.img"]);
    assert_says(
        &desk.fails(SURVEY),
        "the command line is made by U-Boot's boot:/boot.scr\n  pass it with --cmdline",
    );
}
