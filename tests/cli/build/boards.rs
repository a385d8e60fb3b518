//! `--dtb`, on a made-up board and kernel.

use super::elf::{AARCH64, Elf};
use super::*;

const BOARD: &str = r#"/dts-v1/;
/ {
    compatible = "acme,board-nand";
    interrupt-parent = <&gic>;
    aliases { mmc1 = &emmc; };
    gic: gic { compatible = "acme,gic"; #interrupt-cells = <1>; };
    clocks: clocks { compatible = "acme,clocks"; #clock-cells = <1>; };
    dma: dma { compatible = "arm,pl330", "arm,primecell"; #dma-cells = <1>; };
    i2c { compatible = "acme,i2c"; #address-cells = <1>; #size-cells = <0>;
        pmic@1 { compatible = "acme,pm1"; reg = <1>; regulators { ldo: ldo { }; }; };
    };
    phy: phy { compatible = "acme,unknown-phy"; #phy-cells = <0>; };
    unused: unused { compatible = "acme,unused"; #clock-cells = <0>; };
    card: mmc@1 {
        compatible = "acme,new-sd", "acme,sd"; interrupts = <1>; no-mmc; vmmc-supply = <&ldo>;
        clocks = <&clocks &unused>; // The second cell only looks like a phandle.
        a-property-name-that-is-longer-than-the-standard-allows;
    };
    emmc: mmc@2 { compatible = "acme,emmc"; no-sd; dmas = <&dma 0>; };
    usb: usb@3 { compatible = "acme,usb"; phys = <&phy>; status = "disabled"; };
    watchdog { compatible = "acme,dog"; };
};"#;
/// Each module's path, alias, and the names in its code.
const DRIVERS: [(&str, &str, &str); 12] = [
    ("mmc/host/acme-sd", "of:N*T*Cacme,sd", ""),
    ("mmc/host/acme-emmc", "of:N*T*Cacme,emmc", ""),
    ("mmc/core/mmc_block", "mmc:block", ""),
    ("clk/acme-clocks", "of:N*T*Cacme,clocks", ""),
    ("clk/acme-unused", "of:N*T*Cacme,unused", ""),
    ("dma/pl330", "amba:d???41330", ""),
    ("i2c/busses/acme-i2c", "of:N*T*Cacme,i2c", ""),
    ("mfd/pm1", "i2c:pm1", "mfd_add_devices\0pm1-regulator\0pm1-rtc\0"),
    ("regulator/pm1-regulator", "platform:pm1-regulator", ""),
    ("rtc/pm1-rtc", "platform:pm1-rtc", ""),
    ("usb/host/acme-usb", "of:N*T*Cacme,usb", ""),
    ("watchdog/acme-dog", "of:N*T*Cacme,dog", ""),
];

pub fn desk_with_board() -> Desk {
    let desk = desk();
    let [mut dep, mut alias] = ["dep", "alias"].map(|name| desk.read(&format!("{MODULES}/modules.{name}")));
    for (path, pattern, names) in DRIVERS {
        let modinfo = format!("vermagic=6.1.0-test\0{names}");
        let module = Elf { machine: AARCH64, modinfo: Some(&modinfo), ..Elf::default() };
        desk.write(&format!("{MODULES}/kernel/drivers/{path}.ko"), module.bytes());
        dep.extend(format!("kernel/drivers/{path}.ko:\n").bytes());
        alias.extend(
            format!("alias {pattern} {}\n", path.rsplit('/').next().unwrap().replace('-', "_")).bytes(),
        );
    }
    desk.write(&format!("{MODULES}/modules.dep"), dep);
    desk.write(&format!("{MODULES}/modules.alias"), alias);
    desk.write("Image", [&b"Linux version 6."[..], &[0; 64], b"acme,gic", &[0; 120]].concat());
    desk.write("board.dts", BOARD);
    desk.write(
        "usb.dts",
        r#"/dts-v1/; /plugin/; &usb { status = "okay"; }; &card { status = "disabled"; };"#,
    );
    shell(
        &desk,
        "dtc -q -@ -o board.dtb board.dts; dtc -q -o bare.dtb board.dts; dtc -q -@ -o usb.dtbo usb.dts; gzip Image",
    );
    desk
}

fn drivers(built: &Built) -> String {
    let modules =
        built.entries.keys().filter_map(|path| path.split_once("/kernel/drivers/")?.1.strip_suffix(".ko"));
    Vec::from_iter(modules.map(|path| path.rsplit('/').next().unwrap())).join(" ")
}

#[test]
#[ignore = "needs dtc"]
fn a_tree_brings_its_hosts_and_all_that_they_wait_for() {
    let (desk, options) = (desk_with_board(), "--rootfs root --kernel Image.gz --dtb board.dtb");
    let built = build(&desk, options);
    assert_eq!(
        drivers(&built),
        "acme-clocks pl330 acme-i2c pm1 mmc_block acme-emmc acme-sd pm1-regulator acme-dog"
    );
    assert_eq!(built.text("/usr/lib/slotinit/defaults.conf"), "load = pm1\nload = pm1-regulator\n");
    assert_says(built.text("/lib/modules/6.1.0-test/modules.absent"), "acme-usb acme,usb\n");
    assert!(built.entries.contains_key("/lib/modules/6.1.0-test/kernel/ext4.ko") && built.stderr.is_empty());

    let said = finish(&mut desk.command(&format!("{BUILD} {options} --why")), 0).stdout;
    assert_says(&said, "acme-i2c: bus of pm1, which feeds vmmc of mmc@1\n");
    for medium in ["emmc", "mmc@2", "mmc1"] {
        let built = build(&desk, &format!("{options} --boot-medium {medium} --module pm1-rtc"));
        assert_eq!(drivers(&built), "pl330 mmc_block acme-emmc pm1-rtc acme-dog");
    }
    refuses(
        &desk,
        &format!("{options} --boot-medium usb"),
        "no enabled host for --boot-medium usb\n  mmc@1: sd\n",
    );
}

#[test]
#[ignore = "needs dtc"]
fn an_overlay_changes_the_way_and_a_device_without_a_driver_is_named() {
    let (desk, options) = (desk_with_board(), "--rootfs root --dtb board.dtb --dtb usb.dtbo");
    let built = build(&desk, &format!("{options} --kernel Image.gz"));
    assert_eq!(drivers(&built), "pl330 mmc_block acme-emmc acme-usb acme-dog");
    assert_says(
        &built.stderr,
        "board.dtb: this kernel has no driver for acme,unknown-phy: phy, which is the PHY of usb@3",
    );
    assert_says(&build(&desk, options).stderr, "must be built in: acme,unknown-phy\n  pass --kernel");
    assert_says(
        &drivers(&build(&desk, &format!("{options} --dtb bare.dtb"))),
        "acme-sd pm1-regulator acme-usb",
    );
}

#[test]
#[ignore = "needs dtc"]
fn what_is_no_whole_tree_is_refused() {
    let desk = desk_with_board();
    let whole = desk.read("board.dtb");
    desk.write("short.dtb", &whole[..whole.len() - 1]);
    let emmc = whole.windows(6).position(|window| window == b"mmc@2\0").unwrap();
    desk.write("torn.dtb", [&whole[..emmc + 8], &[0xff; 4], &whole[emmc + 12..]].concat());
    for (files, expected) in [
        ("board.dts", "board.dts: not a device tree"),
        ("short.dtb", "short.dtb: the device tree is cut short"),
        ("torn.dtb", "torn.dtb: the device tree is damaged"),
        ("usb.dtbo", "usb.dtbo: it is an overlay"),
        ("bare.dtb --dtb usb.dtbo", "usb.dtbo: this overlay does not fit bare.dtb"),
        ("board.dtb --kernel board.dtb", "board.dtb is no kernel"),
    ] {
        refuses(&desk, &format!("--rootfs root --dtb {files}"), expected);
    }
    refuses(&desk, "--dtb board.dtb", "--dtb needs the kernel's modules");
}
