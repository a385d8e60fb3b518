//! Every device tree of Debian's ARM kernels, against what those kernels hold.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use rig::{Image, Kernel, host};

/// Those of `compatibles` that occur anywhere in the kernel or its modules, by a search that owes nothing to slotctl.
fn known_to(kernel: Kernel, compatibles: &BTreeSet<&str>) -> BTreeSet<String> {
    let wanted =
        Image::blank(0).overwritten(0, Vec::from_iter(compatibles.iter().copied()).join("\n").as_bytes());
    let (modules, image) = (kernel.modules(), host::kernel(kernel).join("image"));
    let found = wanted.run(&format!(
        "export LC_ALL=C
         starts=$(grep -aboP '\\xfd7zXZ\\x00' {image:?} | cut -d: -f1) || true
         {{
             cat {image:?}
             for start in $starts; do tail -c +$((start + 1)) {image:?} | xz -dc --single-stream || true; done
             find {modules:?} -name '*.ko*' -exec xz -dcf {{}} +
         }} | tr -s '\\0' '\\n' | grep -axFf $IMAGE"
    ));
    found.lines().map(String::from).collect()
}

#[test]
fn nearly_every_board_that_the_kernel_can_serve_has_a_driver_for_all_of_its_way() {
    for kernel in [Kernel::Aarch64, Kernel::Armv7] {
        let listing =
            host::output(&mut host::shell(&format!("find {:?} -name '*.dtb'", kernel.device_trees())));
        let (image, mut build) = (Image::blank(0), Command::new(host::program("slotctl", rig::Arch::host())));
        build
            .args(["build", "-o"])
            .arg(image.path())
            .arg("--init")
            .arg(host::program("slotinit", kernel.arch()));
        build
            .arg("--modules-dir")
            .arg(kernel.modules())
            .args(listing.lines().map(|tree| format!("--dtb={tree}")));
        let done = build.output().unwrap();
        let said = String::from_utf8(done.stderr).unwrap();
        assert!(done.status.success() && !said.contains("must be built in"), "{said}");

        let mut faults = BTreeMap::<_, Vec<Vec<&str>>>::new();
        for (tree, rest) in
            said.lines().filter_map(|line| line.split_once(": this kernel has no driver for "))
        {
            faults.entry(tree).or_default().push(rest.split(": ").next().unwrap().split(" or ").collect());
        }
        let named = faults.values().flatten().flatten().copied();
        let known = known_to(kernel, &named.chain(["fixed-clock", "regulator-fixed"]).collect());
        assert!(known.contains("fixed-clock") && known.contains("regulator-fixed"), "the search is blind");
        let is_known = |device: &Vec<&str>| device.iter().any(|compatible| known.contains(*compatible));
        let missed = Vec::from_iter(faults.iter().filter(|(_, devices)| devices.iter().all(is_known)));

        let (all, bare) = (listing.lines().count(), said.matches("no enabled storage host").count());
        let is_bare = |tree: &&&str| said.contains(&format!("{tree} has no enabled storage host"));
        let served = all - bare - faults.keys().filter(|tree| !is_bare(tree)).count();
        println!("{kernel:?}: {all} trees, {bare} without storage, {served} served, {} missed", missed.len());
        assert!(served > all / 2 && served * 100 >= (served + missed.len()) * 98, "{missed:#?}");
    }
}

#[test]
fn a_boards_image_has_what_feeds_its_card_and_is_smaller_than_the_default() {
    let kernel = Kernel::Aarch64;
    let slotctl = |arguments: &str| {
        let (init, modules, trees) =
            (host::program("slotinit", kernel.arch()), kernel.modules(), kernel.device_trees());
        let image = Image::blank(0);
        let said = image.run(&format!(
            "cd {trees:?}; {:?} build -o $IMAGE --init {init:?} --modules-dir {modules:?} {arguments} 2>&1",
            host::slotctl()
        ));
        (image.size(), rig::Text(said))
    };
    let (size, said) = slotctl("--dtb rockchip/rk3588-rock-5b.dtb --why");
    assert!(size < slotctl("").0);
    said.says("spi-rockchip: bus of rk806, which feeds vmmc of mmc@fe2c0000\n")
        .says("rk808-regulator: part of rk806")
        .says("gpio-rockchip: ")
        .says("dw_mmc-rockchip: ")
        .says("pl330: ")
        .lacks("warning");
    let board = "mediatek/mt7986a-bananapi-bpi-r3";
    slotctl(&format!("--dtb {board}.dtb --why")).1.lacks("mtk-sd: ");
    slotctl(&format!("--dtb {board}.dtb --dtb {board}-sd.dtbo --why")).1.says("mtk-sd: ");
}
