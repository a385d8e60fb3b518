//! Encrypted volumes, with a key and without.

use serde_json::json;

use super::*;

const INSIDE: &str = "root=/dev/mapper/vault";

/// Encrypts `file` as `luks.img`, with the passphrase in `key`.
fn encrypt(desk: &Desk, file: &str, cipher: &str) {
    desk.write("key", "sesame");
    let script = format!(
        "cp {file} luks.img; truncate -s 10M luks.img
        cryptsetup reencrypt -q --encrypt --reduce-device-size 2M --force-offline-reencrypt --disable-locks \
            --cipher {cipher} --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file key luks.img"
    );
    shell(desk, &script);
}

fn pack_crypttab(desk: &Desk, features: &str, built_in: &str, line: &str) {
    desk.write("crypttab", line);
    pack(desk, features, built_in, "--add crypttab:/etc/crypttab --add key:/etc/key");
}

#[test]
#[ignore = "needs sgdisk, mkfs and cryptsetup"]
fn a_packed_key_opens_the_root() {
    let desk = desk();
    encrypt(&desk, "root.img", "aes-xts-plain64");
    partition(&desk, &["secret=luks.img"]);
    let line = "vault PARTLABEL=secret /etc/key";
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, line);
    kernel(&desk, "");
    let verdict = json(&desk, &format!("{WITH_ALL} --kernel Image"), INSIDE, 0);
    assert_eq!(each(&verdict["steps"], "name")[..3], ["unlock vault", "find the root", "open vault"]);
    assert_eq!(verdict["disks"][0]["children"][0]["children"][0]["contents"], "erofs");
    assert_eq!((&verdict["complete"], &verdict["unchecked"]), (&json!(true), &json!([])));

    kernel(&desk, "CRYPTO_XTS=m");
    let failure = explain(&desk, &format!("{WITH_ALL} --kernel Image"), INSIDE, 1);
    assert_says(&failure, "cannot unlock vault: the kernel has no xts\n");

    pack_crypttab(&desk, "lvm", EVERY_DRIVER, line);
    let lack = "cannot unlock vault: vda1: this slotinit was built without the `luks` feature";
    assert_says(&explain(&desk, WITH_ALL, INSIDE, 1), lack);
    pack_crypttab(&desk, EVERY_FEATURE, "erofs dm-mod", line);
    assert_says(&explain(&desk, WITH_ALL, INSIDE, 1), "--module dm-crypt");
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, &format!("{line} keyfile-offset=1"));
    let wrong = "cannot unlock vault: wrong key: it opens no keyslot\n  the key came from /etc/key";
    assert_says(&explain(&desk, WITH_ALL, INSIDE, 1), wrong);

    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, "vault PARTLABEL=secret none");
    let shut = explain(&desk, WITH_ALL, INSIDE, 0);
    assert_says(&shut, "what is inside vault: its key comes from the console, so pass --key-file");
    assert!(shut.ends_with("No fault so far, but the rest of the boot is unchecked.\n"));
    desk.write("typed", "sesame\n");
    assert_eq!(json(&desk, &format!("{WITH_ALL} --key-file typed"), INSIDE, 0)["complete"], true);
}

#[test]
#[ignore = "needs sgdisk, mkfs, veritysetup and cryptsetup"]
fn data_in_a_foreign_cipher_is_unchecked_and_the_root_is_still_checked() {
    let desk = desk();
    let hash = hash_root(&desk);
    encrypt(&desk, "root.img", "aes-cbc-essiv:sha256");
    partition(&desk, &["system_a=root.img", "verity_a=hashes.img", "persistent=luks.img"]);
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, "userdata_crypt PARTLABEL=persistent /etc/key");
    let verdict = json(&desk, WITH_ALL, &format!("{SLOT_A} roothash={hash}"), 0);
    assert_eq!((&verdict["complete"], &verdict["verified"]), (&json!(false), &json!(true)));
    assert_eq!((&verdict["degraded"], &verdict["warnings"]), (&json!([]), &json!([])));
    assert!(each(&verdict["steps"], "name").ends_with(&["mount the root", "unlock userdata_crypt"]));
    assert_says(verdict["unchecked"][0].as_str().unwrap(), "it uses aes-cbc-essiv:sha256");
    let failure = explain(&desk, WITH_ALL, &format!("{SLOT_A} roothash={}", "ab".repeat(32)), 1);
    assert_says(&failure, "wrong root hash");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn an_image_that_is_still_in_the_clear_is_called_so() {
    let desk = desk();
    desk.write("key", "sesame");
    pack_crypttab(
        &desk,
        EVERY_FEATURE,
        EVERY_DRIVER,
        "osdata_crypt /dev/disk/by-slot/osdata_crypt /etc/key luks",
    );
    assert_says(&explain(&desk, WITH_ALL, SLOT_A, 1), "in the clear until rpi-sb-provisioner encrypts it");
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, "vault PARTLABEL=system_a /etc/key");
    let failure = explain(&desk, WITH_ALL, SLOT_A, 1);
    assert_says(&failure, "cannot unlock vault: vda3: it holds erofs in the clear, and no LUKS header");
    assert!(!failure.contains("luksHeaderRestore"), "{failure}");
}

#[test]
#[ignore = "needs sgdisk, mkfs and cryptsetup"]
fn a_key_on_a_stick_is_unchecked_until_the_stick_is_given() {
    let desk = desk();
    encrypt(&desk, "root.img", "aes-xts-plain64");
    partition(&desk, &["secret=luks.img"]);
    shell(&desk, "mcopy -i boot.img key ::.key");
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, "vault PARTLABEL=secret /.key:LABEL=BOOT");
    kernel(&desk, "");
    let unchecked = |more: &str| {
        json(&desk, &format!("{more} {WITH_ALL} --kernel Image"), INSIDE, 0)["unchecked"].to_string()
    };
    assert_says(&unchecked("--key-file key"), "that the device with the key of vault can be read");
    assert_eq!(unchecked("boot.img"), "[]");
}

#[test]
#[ignore = "needs sgdisk and mkfs"]
fn a_volume_that_we_refuse_is_left_to_systemd() {
    let desk = desk();
    desk.write("key", "sesame");
    partition(&desk, &["system_a=root.img", "persistent=data.img", "extra=boot.img"]);
    let is_masked = |options: &str| {
        let line = format!("extra PARTLABEL=extra /etc/key {options},x-initrd.attach,nofail");
        pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, &line);
        json(&desk, WITH_ALL, SLOT_A, 0).to_string().contains("systemd-cryptsetup@extra")
    };
    assert_eq!(["luks", "bitlk", "plain,hash=whirlpool"].map(is_masked), [true, false, false]);
}

#[test]
#[ignore = "needs sgdisk, mkfs and cryptsetup"]
fn each_file_system_in_plain_dm_crypt_shows_under_its_own_sector_size_alone() {
    const SIZES: [u32; 4] = [512, 1024, 2048, 4096];
    let desk = desk();
    for (mkfs, mebibytes, written) in [
        ("mkfs.ext4 -b 4096", 64, 4096),
        ("mkfs.f2fs", 64, 1024),
        ("mkfs.btrfs --mixed", 64, 2048),
        ("mkfs.xfs -s size=4096", 300, 4096),
        ("mkfs.xfs", 300, 512),
    ] {
        let files = rig::Image::blank(mebibytes).with(&format!("{mkfs} -q $IMAGE"));
        let (volume, key) = files.plain_crypt(&format!("--sector-size {written}"));
        desk.write("key", key);
        let shows = |size: &u32| {
            let line =
                format!("vault /dev/vda /etc/key plain,cipher=aes-xts-plain64,size=512,sector-size={size}");
            pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, &line);
            let options = format!("{} --initramfs initramfs.img", volume.path().display());
            !explain(&desk, &options, INSIDE, 1).contains("decrypts to nothing that we know")
        };
        assert_eq!(Vec::from_iter(SIZES.into_iter().filter(shows)), [written], "{mkfs}");
    }
}

#[test]
#[ignore = "needs sgdisk, mkfs and cryptsetup"]
fn a_table_that_a_wrong_sector_size_has_spoilt_is_not_said_to_need_repair() {
    let desk = desk();
    let (volume, key) = rig::Image::gpt(&[("root", &rig::Image::blank(1))]).plain_crypt("--sector-size 4096");
    desk.write("key", key);
    let line = "vault /dev/vda /etc/key plain,cipher=aes-xts-plain64,size=512,sector-size=2048";
    pack_crypttab(&desk, EVERY_FEATURE, EVERY_DRIVER, line);
    let options = format!("{} --initramfs initramfs.img", volume.path().display());
    let said = explain(&desk, &options, "root=PARTLABEL=root", 1);
    assert_says(&said, "sector-size= in crypttab");
    assert!(!said.contains("write the disk again"), "{said}");
}
