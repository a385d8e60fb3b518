//! Installing a Ghaf update. The host may lack the device mapper, so lvm keeps only its metadata, and the
//! empty slot's volumes are loop devices under the mapper's names.

use rig::{Arch, Initramfs, Kernel, Tree, host};

use crate::runs;
use crate::table::{Figure, Line};

/// Runs its arguments on a device with one empty slot, and prints their seconds and peak in KiB.
const DEVICE: &str = r#"
    rm -rf esp pool root verity; mkdir -p esp/EFI bin
    truncate -s 1200M pool root; truncate -s 16M verity
    loops=$(for image in pool root verity; do losetup --find --show $image; done)
    trap 'losetup --detach $loops' EXIT
    read -r pool root verity <<<"$(echo $loops)"
    printf '#!/bin/sh\nexec %s "$@" --driverloaded n --devices=%s\n' "$(command -v lvm)" "$pool" >bin/lvm
    chmod +x bin/lvm
    export PATH=$PWD/bin:$PATH LVM_SYSTEM_DIR=$PWD/bin
    for place in /dev/mapper /run; do mount -t tmpfs tmpfs $place; done
    [ ! -d /sys/firmware/efi ] || mount -t tmpfs tmpfs /sys/firmware/efi
    {
        lvm vgcreate pool "$pool"
        for role in root:1100M verity:16M; do lvm lvcreate -an -Zn -L "${role#*:}" -n "${role%:*}_empty_0" pool; done
    } >&2
    ln -s "$root" /dev/mapper/pool-root_empty_0; ln -s "$verity" /dev/mapper/pool-verity_empty_0
    sync; cat update/* >/dev/null
    /usr/bin/time -f '%e %M' -o took bash -euo pipefail -c "$1" >&2
    cat took"#;

const BY_HAND: &str = "for role in root verity; do
        zstd -dc update/ghaf_${role}_* | dd of=/dev/mapper/pool-${role}_empty_0 bs=4M iflag=fullblock conv=fsync
    done
    veritysetup verify /dev/mapper/pool-{root,verity}_empty_0";

pub fn row(runs: usize) -> Vec<Line> {
    // It packs to about half, as a system does.
    let root = Tree::empty().with("head -c 512M /dev/urandom | basenc --base16 -w0 >noise").erofs();
    let slotctl = host::program("slotctl", Arch::host());
    // A seal has the same tree, and with its hash the UKI needs no ukify.
    let hash = root.run(&format!(
        "openssl genpkey -algorithm ed25519 -out key; {slotctl:?} seal $IMAGE --key key | sed -n 's/^root hash: //p'"
    ));
    let initramfs = Initramfs { kernel: Kernel::PACKED, ..Initramfs::default() };
    let uki = initramfs.uki("2", &format!("ghaf.revision=2 ghaf.storehash={hash}"));
    root.run(&format!(
        "{slotctl:?} manifest build --version 2 --root $IMAGE --uki {:?} -o update",
        uki.path()
    ));

    let measure = |command: String| {
        let root = &root;
        move || {
            let mut device = std::process::Command::new("unshare");
            device.args(["--mount", "bash", "-euc", DEVICE, "device", &command]);
            let took = host::output(device.current_dir(root.path().parent().unwrap()));
            Vec::from_iter(took.split(' ').map(|figure| figure.parse::<f64>().unwrap()))
        }
    };
    let ours = format!("{slotctl:?} image install --esp-path esp --manifest update/*.manifest");
    let [ours, theirs] = runs::one_by_one(runs, [&measure(ours), &measure(format!("{BY_HAND} {hash}"))]);
    let time = |runs: &[Vec<f64>]| Figure::from_iter(runs.iter().map(|run| run[0] * 1e3));
    vec![
        time(&theirs).ms("`zstd -d`, `dd` and `veritysetup verify`, 1 GiB"),
        time(&ours).ms("`slotctl image install`").over(&time(&theirs)).at_most(1.0),
        Figure::from_iter(ours.iter().map(|run| run[1])).kib("its peak").at_most(102_400.0),
    ]
}
