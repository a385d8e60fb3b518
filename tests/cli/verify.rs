//! `slotctl verify`

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::seal::{self, RECORD, SEAL, value};
use crate::support::{Desk, assert_says, shell};

const VERIFY: &str = "verify update/manifest";

#[derive(Clone)]
struct Update {
    root: Vec<u8>,
    tree: Vec<u8>,
    root_hash: String,
    kernel: Vec<u8>,
}

impl Update {
    /// A sealed image holds a root and a tree in Ghaf's format.
    fn new(desk: &Desk) -> Self {
        let root_hash = value(&desk.succeeds(SEAL), "root hash:").to_owned();
        let image = desk.read("image");
        let kernel = uki(&format!("quiet ghaf.revision=26.08.1 ghaf.storehash={root_hash}\n"));
        Self { root: image[..RECORD].into(), tree: image[RECORD + 4096..].into(), root_hash, kernel }
    }

    /// Writes the files, and a manifest that is true to them.
    fn ship(&self, desk: &Desk) -> Value {
        desk.write("update/root.zst", zstd::encode_all(&self.root[..], 1).unwrap());
        desk.write("update/tree.zst", zstd::encode_all(&self.tree[..], 1).unwrap());
        desk.write("update/kernel.efi", &self.kernel);
        write_manifest(desk, &self.root_hash, self.root.len(), self.tree.len())
    }
}

fn write_manifest(desk: &Desk, root_hash: &str, root_size: usize, tree_size: usize) -> Value {
    let entry = |file: &str, unpacked: usize| {
        let bytes = desk.read(&format!("update/{file}"));
        let sha256: String = Sha256::digest(&bytes).iter().map(|byte| format!("{byte:02x}")).collect();
        json!({"file": file, "sha256": sha256, "packed_size": bytes.len(), "unpacked_size": unpacked})
    };
    let manifest = json!({
        "manifest_version": 0, "system": format!("{}-linux", std::env::consts::ARCH), "meta": {}, "version": "26.08.1",
        "root_verity_hash": root_hash,
        "root": entry("root.zst", root_size),
        "verity": entry("tree.zst", tree_size),
        "kernel": entry("kernel.efi", desk.read("update/kernel.efi").len()),
    });
    desk.write("update/manifest", manifest.to_string());
    manifest
}

/// The least of a PE file that has a `.cmdline` section.
fn uki(command_line: &str) -> Vec<u8> {
    let mut file = vec![0; 128];
    let length = [command_line.len() as u8];
    let fields: [(usize, &[u8]); 8] = [
        (0, b"MZ"),
        (60, &[64]),
        (64, b"PE"),
        (70, &[1]),
        (88, b".cmdline"),
        (96, &length),
        (104, &length),
        (108, &[128]),
    ];
    for (offset, field) in fields {
        file[offset..][..field.len()].copy_from_slice(field);
    }
    [&file, command_line.as_bytes()].concat()
}

#[test]
fn a_good_update_passes_with_or_without_its_optional_fields() {
    let desk = seal::desk();
    let update = Update::new(&desk);
    let mut manifest = update.ship(&desk);
    let verdict = format!("ok: version 26.08.1, root hash {}\n", update.root_hash);
    assert_eq!(desk.succeeds(VERIFY), verdict);
    assert_eq!(desk.succeeds("image validate --manifest update/manifest"), verdict);
    let printed = desk.succeeds("image validate --json --manifest update/manifest");
    let update = &serde_json::from_str::<serde_json::Value>(&printed).unwrap()["update"];
    let [version, hash] = ["version", "root_hash"].map(|key| update[key].as_str().unwrap());
    assert_eq!(format!("ok: version {version}, root hash {hash}\n"), verdict);
    manifest.as_object_mut().unwrap().retain(|key, _| key != "manifest_version" && key != "system");
    for file in ["root", "verity", "kernel"] {
        manifest[file].as_object_mut().unwrap().retain(|key, _| !key.ends_with("_size"));
    }
    desk.write("update/manifest", manifest.to_string());
    assert_eq!(desk.succeeds(VERIFY), verdict);
}

#[test]
fn every_field_of_the_manifest_is_held_against_the_files() {
    let desk = seal::desk();
    let manifest = Update::new(&desk).ship(&desk);
    let zeros = json!("0".repeat(64));
    for (field, wrong, cause) in [
        ("/manifest_version", json!(2), "manifest_version is 2"),
        ("/manifest_version", json!("0"), "not a whole number"),
        ("/version", json!("26.09.1"), "has ghaf.revision=26.08.1"),
        ("/version", json!(null), "`version` is missing"),
        ("/version", json!("1.0-rc"), "`1.0-rc` has `-`"),
        ("/version", json!("1_0"), "`1_0` has `_`"),
        ("/version", json!("1+2"), "`1+2` has `+`"),
        ("/version", json!("empty"), "is a reserved word"),
        ("/version", json!(""), "is not 1 to 96"),
        ("/meta", json!(null), "`meta` is missing"),
        ("/meta", json!({"build": 7}), "not an object of texts"),
        ("/root_verity_hash", json!("A".repeat(64)), "upper-case digits"),
        ("/root_verity_hash", zeros.clone(), "has ghaf.storehash="),
        ("/root_verity_hash", json!("abcd"), "not 64 hex digits"),
        ("/root/file", json!("absent"), "cannot find update/absent"),
        ("/root/file", json!("../image"), "not a path below"),
        ("/root/sha256", zeros.clone(), "root.zst does not have the manifest's sha256"),
        ("/verity/sha256", zeros.clone(), "tree.zst does not have the manifest's sha256"),
        ("/kernel/sha256", zeros, "kernel.efi does not have the manifest's sha256"),
        ("/root/packed_size", json!(1), "root.zst: packed_size is 1"),
        ("/root/unpacked_size", json!(1), "root.zst: unpacked_size is 1"),
        ("/verity/unpacked_size", json!(1), "tree.zst: unpacked_size is 1"),
        ("/kernel/unpacked_size", json!(1), "kernel.efi: unpacked_size is 1"),
    ] {
        let mut manifest = manifest.clone();
        *manifest.pointer_mut(field).unwrap() = wrong;
        desk.write("update/manifest", manifest.to_string());
        assert_says(&desk.fails(VERIFY), cause);
    }
}

#[test]
fn files_with_true_checksums_must_still_fit_each_other() {
    let desk = seal::desk();
    let good = Update::new(&desk);
    let refused = |cause: &str, spoil: &dyn Fn(&mut Update)| {
        let mut update = good.clone();
        spoil(&mut update);
        update.ship(&desk);
        assert_says(&desk.fails(VERIFY), cause);
    };
    refused("does not match update/tree.zst at block 199", &|update| update.root[RECORD - 1] ^= 1);
    refused("at block 0", &|update| update.tree[8192] ^= 1);
    refused("upper levels", &|update| update.tree[4096] ^= 1);
    refused("verity superblock", &|update| update.tree[0] ^= 1);
    refused("too large to compute", &|update| update.tree[77] = 1);
    refused("root.zst ends before", &|update| update.root.truncate(4096));
    refused("tree.zst ends too soon", &|update| update.tree.truncate(9000));
    refused("covers no data past byte 819200", &|update| update.root.push(1));
    refused("no PE header", &|update| update.kernel.truncate(70));
    refused("no .cmdline section", &|update| update.kernel[89] = b'x');
    refused("has no ghaf.storehash=", &|update| update.kernel = uki("ghaf.revision=26.08.1"));
    refused("in another case", &|update| {
        update.kernel =
            uki(&format!("ghaf.revision=26.08.1 ghaf.storehash={}", update.root_hash.to_uppercase()));
    });
    refused("is for riscv64-linux, but `system` is", &|update| {
        update.kernel[68..70].copy_from_slice(&[0x64, 0x50]);
    });
    refused("does not have the manifest's root_verity_hash", &|update| {
        update.root_hash = "0".repeat(64);
        update.kernel = uki(&format!("ghaf.revision=26.08.1 ghaf.storehash={}", update.root_hash));
    });
}

#[test]
#[ignore = "needs veritysetup, zstd and objcopy"]
fn an_update_made_by_the_real_tools_passes() {
    let desk = Desk::new();
    for options in ["", "--format=0 --salt=- --data-block-size=512 --hash-block-size=1024"] {
        shell(&desk, "mkdir -p update; rm -f tree; seq 900000 >root; truncate -s 4096000 root");
        let printed = shell(&desk, &format!("veritysetup format {options} root tree"));
        let root_hash = value(&printed, "Root hash:");
        desk.write("cmdline", format!("ghaf.revision=26.08.1 ghaf.storehash={root_hash}"));
        let target = if cfg!(target_arch = "aarch64") { "pei-aarch64-little" } else { "pei-x86-64" };
        shell(
            &desk,
            &format!("objcopy -O {target} --add-section .cmdline=cmdline /bin/true update/kernel.efi"),
        );
        shell(&desk, "zstd <root >update/root.zst; zstd --long <tree >update/tree.zst");
        write_manifest(&desk, root_hash, 4096000, desk.read("tree").len());
        assert_says(&desk.succeeds(VERIFY), root_hash);

        shell(&desk, "truncate -s -2 update/root.zst");
        write_manifest(&desk, root_hash, 4096000, desk.read("tree").len());
        assert_says(&desk.fails(VERIFY), "update/root.zst: incomplete frame");
    }
}
