//! The running system's cryptsetup and veritysetup treat our mappings as their own.

use rig::{Boot, Guest, Image, Tree, host};

use crate::luks::{QUICK, with_crypttab};

pub const DEBIAN_12: &str = "bookworm";
pub const DEBIAN_13: &str = "trixie";
/// The roots here have no modprobe.
pub const DRIVERS: &str = "rd.driver.pre=dm-crypt,dm-verity,xts,ecb,cbc,essiv,authenc,ext4";

/// The probe's root, with the tools of a release of Debian and /key.
pub fn root_with_tools(suite: &str) -> Tree {
    let of_systemd = if suite == DEBIAN_12 { "systemd" } else { "systemd-cryptsetup" };
    let files = host::programs_of(suite, &["cryptsetup-bin", "dmsetup", "e2fsprogs", "keyutils", of_systemd]);
    Tree::probe().file("/key", Image::KEY).with(&format!(
        "tar -cC {files:?} --exclude=./usr/share --exclude=./etc --exclude=gconv . | tar -x --keep-directory-symlink
         [ -d lib64 ] || ln -s usr/lib64 lib64
         [ -e lib ] || ln -s usr/lib lib
         mkdir -p usr/bin; [ -e usr/bin/systemd-cryptsetup ] || ln -s /lib/systemd/systemd-cryptsetup usr/bin"
    ))
}

/// With no udev here, the tools must make the device nodes themselves.
#[track_caller]
pub fn run_tools(guest: &Guest, script: &str) -> rig::Text {
    guest.run(&format!(
        "export DM_DISABLE_UDEV=1 PATH=/sbin:/usr/sbin:/bin:/usr/bin; mkdir -p /run/cryptsetup\n{script}"
    ))
}

/// Each command that acts on an open mapping, and all that shows of the mapping after each.
fn commands() -> String {
    format!(
        r#"show() {{ dmsetup table --showkeys $1; dmsetup info -c --noheadings -o uuid,readonly $1; $2 status $1 | tail -n +2; }}
        each() {{ name=$1; shift; echo "== $name: $*"; cryptsetup -q "$@"; show $name cryptsetup; }}
        show root veritysetup
        for name in one two rotated plain; do
            key="-d /key"
            [ $name != plain ] || key="-d - --type plain -h plain -c aes-xts-plain64 -s 256"
            show $name cryptsetup
            sum=$(head -c 65536 /dev/mapper/$name | md5sum)
            each $name resize $name --size 512 ${{key%% --type*}}
            each $name resize $name ${{key%% --type*}}
            each $name refresh $name --allow-discards $key </raw
            if [ $name != plain ]; then
                each $name luksSuspend $name
                each $name luksResume $name $key
            fi
            [ $name = one -o $name = plain ] || each $name reencrypt --active-name $name $key {QUICK}
            test "$(dd if=/dev/mapper/$name bs=64k count=1 iflag=direct 2>/dev/null | md5sum)" = "$sum"
            cryptsetup close $name
            test -z "$(dmsetup ls | grep -w $name)"
        done"#
    )
}

fn acts_alike_on_both(suite: &str) {
    const RAW_KEY: &str = "0123456789abcdefghijklmnopqrstuv";
    let root = root_with_tools(suite).file("/raw", RAW_KEY).erofs();
    let (verified, contents) = (root.clone(), Image::blank(1).with("seq 100000 | dd of=$IMAGE conv=notrunc"));
    let (offset, hash) = (verified.size(), verified.append_verity(""));
    // Its key has the second digest.
    let rotated = contents.luks("--sector-size 4096").with(&format!(
        "cryptsetup reencrypt -q -d key --disable-locks --force-offline-reencrypt --resilience none {QUICK} $IMAGE"
    ));
    let volumes = [&verified, &contents.luks("--type luks1"), &contents.luks(""), &rotated, &contents, &root];
    let disk = Image::gpt(&volumes.map(|volume| ("", volume)));

    let crypttab = "one /dev/vda2 /etc/key initramfs\ntwo /dev/vda3 /etc/key initramfs,no-write-workqueue\n\
        rotated /dev/vda4 /etc/key initramfs\nplain /dev/vda5 /etc/raw initramfs,plain,cipher=aes-xts-plain64,offset=8,skip=3";
    let own_disk = disk.clone();
    let boot =
        Boot::new(&own_disk, format!("root=/dev/vda1 roothash={hash} {DRIVERS}")).file("/etc/raw", RAW_KEY);
    let guest = with_crypttab(boot, crypttab).boots();
    let ours = run_tools(&guest, &commands());
    run_tools(&guest, "veritysetup close --deferred root; veritysetup close --cancel-deferred root");
    drop(guest);

    let guest = Boot::new(&disk, format!("root=/dev/vda6 {DRIVERS}")).boots();
    run_tools(
        &guest,
        &format!(
            "veritysetup open /dev/vda1 root /dev/vda1 {hash} --hash-offset {offset} --restart-on-corruption
             cryptsetup open -d /key /dev/vda2 one
             cryptsetup open -d /key --perf-no_write_workqueue /dev/vda3 two
             cryptsetup open -d /key /dev/vda4 rotated
             cryptsetup open -d /raw --type plain -c aes-xts-plain64 -s 256 --offset 8 --skip 3 /dev/vda5 plain"
        ),
    );
    let theirs = run_tools(&guest, &commands());
    assert!(*ours == *theirs, "ours:\n{ours}\ntheirs:\n{theirs}");
    ours.says("== rotated: reencrypt").says("-d1 ").says("CRYPT-VERITY-").says("CRYPT-PLAIN-plain");
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn each_command_of_debian_12_acts_alike_on_our_mapping_and_its_own() {
    acts_alike_on_both(DEBIAN_12);
}

#[test]
#[ignore = "slow: scripts/test systems runs it"]
fn each_command_of_debian_13_acts_alike_on_our_mapping_and_its_own() {
    acts_alike_on_both(DEBIAN_13);
}
