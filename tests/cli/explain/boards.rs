//! `--dtb`: the drivers of the boot disk, and the Raspberry Pi's hints.

use super::*;
use crate::build::boards::desk_with_board;
use crate::build::{BUILD, MODULES};

#[test]
#[ignore = "needs sgdisk, mkfs and dtc"]
fn a_tree_gives_the_slot_and_shows_the_modules_that_the_card_lacks() {
    let (disks, board) = (desk(), desk_with_board());
    let built_in = EVERY_DRIVER.split(' ').map(|name| format!("kernel/{name}.ko\n"));
    board.write(&format!("{MODULES}/modules.builtin"), String::from_iter(built_in));
    shell(
        &board,
        "fdtput -cp board.dtb /chosen/bootloader
         fdtput -t u board.dtb /chosen/bootloader boot-mode 1; fdtput -t u board.dtb /chosen/bootloader partition 2",
    );
    let options = format!("{} --initramfs out.img --dtb board.dtb", disks.path("disk.img").display());
    let checked = format!("{options} --modules-dir {MODULES} --kernel Image.gz");

    board.succeeds(&format!("{BUILD} --rootfs root --dtb board.dtb --boot-medium sd"));
    let verdict = json(&board, &checked, "", 0);
    assert_eq!((&verdict["slot"], &verdict["devices"]["disk"]), (&"b".into(), &"/dev/mmcblk0".into()));
    assert_says(&verdict["warnings"].to_string(), "mmc@2 will have no disk without acme-emmc, pl330");
    assert_eq!(json(&board, &format!("{checked} --boot-partition 1"), "", 0)["slot"], "a");

    board.succeeds(&format!("{BUILD} --rootfs root --module acme-sd,mmc_block,acme-clocks"));
    let failure = explain(&board, &checked, "", 1);
    assert_says(&failure, "no disk would appear: the initramfs cannot drive mmc@1 of board.dtb");
    assert_says(&failure, "acme-i2c: bus of pm1, which feeds vmmc of mmc@1");
    assert_says(&failure, "--module acme-i2c,pm1,pm1-regulator");
    assert_says(&json(&board, &options, "", 0)["unchecked"].to_string(), "the board's drivers");
}
