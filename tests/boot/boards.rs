//! The drivers of a board: found by its device tree, or named when they are missing.

use rig::{Arch, Board, Boot, Image, Kernel, Text};

#[test]
fn a_32_bit_board_boots_from_nothing_but_its_device_tree() {
    Board::ORANGE_PI_PC.boots_verified("uname -m").says("armv7l").says(r#""disk":"/dev/mmcblk"#);
}

/// Two SD hosts that wait for their power, and so never touch the hardware that is not there.
const HOSTS: &str = r#"/ {
    supply: regulator { compatible = "regulator-fixed"; regulator-name = "card"; };
    mmc@b000000 { compatible = "arasan,sdhci-8.9a"; reg = <0 0xb000000 0 0x100>; vmmc-supply = <&supply>; };
    mmc@b001000 { compatible = "arasan,sdhci-8.9a"; reg = <0 0xb001000 0 0x100>; vmmc-supply = <&ldo>; };
    spi@b002000 {
        compatible = "rockchip,rk3066-spi"; reg = <0 0xb002000 0 0x100>;
        pmic { compatible = "rockchip,rk806"; regulators { ldo: ldo1 { }; }; };
    };
    usb@b003000 { compatible = "generic-ohci"; reg = <0 0xb003000 0 0x100>; };
};"#;

fn without_disk(root: &str, modules: &str) -> Text {
    let tree = Arch::Aarch64.device_tree();
    tree.run(&format!("{{ dtc -q -I dtb $IMAGE; echo '{HOSTS}'; }} >source; dtc -q -O dtb -o $IMAGE source"));
    let boot = Boot::new(&Image::blank(1), format!("root={root} rootwait=3")).kernel(Kernel::Aarch64);
    boot.only_modules(modules).qemu(["-dtb".into(), tree.path()]).unforeseen().fails()
}

#[test]
fn a_disk_that_never_comes_names_each_chain_and_module_that_could_matter() {
    let cure = "which has no driver: pack it with slotctl build --module";
    without_disk("/dev/mmcblk0p2", "sdhci-of-arasan")
        .says(&format!("storage controller b000000.mmc waits for regulator, {cure} fixed\n"))
        .says(&format!("storage controller b001000.mmc waits for b002000.spi, {cure} spi-rockchip\n"))
        .lacks("b003000.usb")
        .lacks("virtio");

    without_disk("LABEL=root", "erofs")
        .says("storage controller b000000.mmc has no driver: pack it with slotctl build --module sdhci-of-arasan\n")
        .says(&format!("b000000.mmc waits for regulator, {cure} fixed\n"))
        .says("b003000.usb has no driver: pack it with slotctl build --module ohci-platform\n")
        .lacks("of:N");
}
