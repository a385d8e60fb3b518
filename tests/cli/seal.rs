//! `slotctl seal`

use ed25519_compact::KeyPair;

use crate::support::{Desk, assert_says, finish, shell};

/// The key whose seed is 32 bytes of 7.
const PRIVATE: &str = "MC4CAQAwBQYDK2VwBCIEIAcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcH";
const PUBLIC: &str = "MCowBQYDK2VwAyEA6kpsY+KcUgq+9VB7Ey7F+ZVHdq6+vnuSQh7qaRRG0iw=";
const SIZE: usize = 200 * 4096 - 100;
pub const RECORD: usize = 200 * 4096;
pub const SEAL: &str = "seal image --key private.pem";

/// A desk with a key pair, and an `image` that passes for squashfs.
pub fn desk() -> Desk {
    let desk = Desk::new();
    for (file, label, body) in [("private.pem", "PRIVATE", PRIVATE), ("public.pem", "PUBLIC", PUBLIC)] {
        desk.write(file, format!("-----BEGIN {label} KEY-----\n{body}\n-----END {label} KEY-----\n"));
    }
    desk.write("image", image());
    desk
}

fn image() -> Vec<u8> {
    let mut image: Vec<u8> = (0..SIZE).map(|index| (index % 251) as u8).collect();
    image[..4].copy_from_slice(b"hsqs");
    image[40..48].copy_from_slice(&(SIZE as u64).to_le_bytes());
    image
}

fn sealed(desk: &Desk) -> Vec<u8> {
    desk.succeeds(SEAL);
    desk.read("image")
}

/// What follows `label` on its line.
pub fn value<'a>(printed: &'a str, label: &str) -> &'a str {
    printed.lines().find_map(|line| line.strip_prefix(label)).unwrap().trim()
}

#[test]
fn sealing_appends_the_same_bytes_every_time() {
    let desk = desk();
    let printed = desk.succeeds(SEAL);
    let first = desk.read("image");
    assert!(first.starts_with(&image()) && first[RECORD..].starts_with(b"slotinit-seal"));
    assert_eq!(first.len(), RECORD + 5 * 4096);
    assert_eq!(value(&printed, "key:"), "324be2dea8bc4446");
    assert!(sealed(&desk) == first);

    let mut edited = first.clone();
    edited[9000] ^= 1;
    desk.write("image", edited);
    assert_ne!(value(&desk.succeeds(SEAL), "root hash:"), value(&printed, "root hash:"));
    assert_eq!(desk.read("image").len(), first.len());
}

#[test]
fn a_run_that_fills_the_disk_leaves_no_signature_and_can_be_repeated() {
    let desk = desk();
    let whole = sealed(&desk);
    for sectors in [1, 8, 17, 39] {
        desk.write("image", image());
        let (limit, slotctl) = (RECORD / 512 + sectors, env!("CARGO_BIN_EXE_slotctl"));
        // In POSIX mode, bash counts the limit in sectors.
        let said = shell(
            &desk,
            &format!("set -o posix; trap '' XFSZ; ulimit -f {limit}; ! '{slotctl}' {SEAL} 2>&1"),
        );
        assert_says(&said, "cannot write the seal of image");
        let partial = desk.read("image");
        assert!(partial.starts_with(&image()) && partial[RECORD + 192..][..64] == [0; 64]);
        assert!(sealed(&desk) == whole);
    }
}

#[test]
fn other_data_after_the_file_system_is_never_lost() {
    let desk = desk();
    let whole = sealed(&desk);
    let with_footer_at = |offset: usize| [image(), vec![0; offset - SIZE], b"footer".into()].concat();

    desk.write("image", with_footer_at(whole.len() - 1));
    assert_says(&desk.fails(SEAL), "would overwrite data that follows the file system");
    assert!(desk.read("image") == with_footer_at(whole.len() - 1));

    desk.write("image", with_footer_at(whole.len()));
    assert!(sealed(&desk) == [&whole[..], b"footer"].concat());
}

#[test]
fn an_outside_signature_gives_the_same_image_and_a_wrong_one_changes_nothing() {
    let desk = desk();
    let whole = sealed(&desk);
    let outside = |how: &str| format!("seal image --public-key public.pem {how}");
    desk.write("image", image());
    desk.succeeds(&outside("--message message"));
    let sign = |seed: u8| KeyPair::from_seed([seed; 32].into()).sk.sign(desk.read("message"), None);
    desk.write("right", sign(7));
    desk.write("wrong", sign(8));
    for (how, cause) in [
        ("--signature wrong", "not one of this image by the key 324be2dea8bc4446"),
        ("--signature message", "message: these 192 bytes are not an Ed25519 signature"),
        ("--signer false", "the signer false failed"),
        ("--signer ./absent", "cannot run the signer ./absent"),
        ("--message ./image", "names the image itself"),
    ] {
        assert_says(&desk.fails(&outside(how)), cause);
        assert!(desk.read("image") == image(), "{how}");
    }
    desk.write("signer", "#!/bin/sh\ncmp \"$1\" message && base64 right\n");
    for how in ["--signature right", "--signer ./signer"] {
        desk.write("image", image());
        desk.succeeds(&outside(how));
        assert!(desk.read("image") == whole, "{how}");
    }
}

#[test]
fn a_seal_that_another_image_has_left_is_none_and_is_replaced() {
    let desk = desk();
    let whole = sealed(&desk);
    // The first block, one that follows it, one of those between, and the last.
    for offset in [200, 5 * 4096, 88 * 4096, SIZE - 1] {
        let mut other = whole.clone();
        other[offset] ^= 1;
        desk.write("image", other);
        assert_says(&desk.fails("inspect image"), "image: the image is not signed");
        desk.succeeds(SEAL);
        desk.succeeds("inspect image");
    }
}

#[test]
fn wrong_input_is_refused_by_name() {
    let desk = desk();
    assert_says(&desk.fails("seal image --key public.pem"), "public.pem: this is a public key");
    assert_says(&desk.fails("seal public.pem --key private.pem"), "public.pem: no file system");
    for usage in ["seal image", "seal image --signer x", "seal image --public-key public.pem"] {
        finish(&mut desk.command(usage), 2);
    }
    desk.write("image", &image()[..SIZE - 1]);
    assert_says(&desk.fails(SEAL), "cut short");
}

#[test]
#[ignore = "needs openssl, veritysetup, mkfs.erofs, mke2fs and mksquashfs"]
fn veritysetup_and_openssl_agree_with_us_on_real_file_systems() {
    let desk = Desk::new();
    shell(&desk, "openssl genpkey -algorithm ed25519 -out private.pem; mkdir tree; seq 300000 >tree/file");
    shell(&desk, "openssl pkey -in private.pem -pubout -out public.pem");
    desk.write("signer", "#!/bin/sh\nexec openssl pkeyutl -sign -rawin -inkey private.pem -in \"$1\"\n");
    for (make, block_size) in [
        ("mkfs.erofs image tree", "4096"),
        ("mke2fs -t ext4 -b 4096 -d tree image 70M", "4096"),
        ("mke2fs -t ext4 -b 1024 -d tree image 5001", "1024"),
        ("mksquashfs tree image -nopad", "4096"),
        ("mkdir empty; mksquashfs empty image", "4096"),
    ] {
        shell(&desk, &format!("rm -f image; {make}; cp image twin"));
        let printed = desk.succeeds(SEAL);
        let check = value(&printed, "check:");
        shell(&desk, check);
        let dump = shell(&desk, &format!("veritysetup dump image {}", check.rsplit(' ').next().unwrap()));
        assert_eq!(value(&dump, "Data block size:").split(' ').next(), Some(block_size), "{make}");
        desk.succeeds("seal twin --public-key public.pem --signer ./signer");
        shell(
            &desk,
            &format!("cmp image twin; printf damage | dd of=image bs=1 seek=900 conv=notrunc; ! {check}"),
        );
    }
}
