//! `slotctl inspect`

use serde_json::{Value, json};

use crate::build::{BUILD, desk};
use crate::seal;
use crate::support::{Desk, assert_says, shell};

fn inspect(desk: &Desk) -> Value {
    serde_json::from_str(&desk.succeeds("inspect out.img --json")).unwrap()
}

#[test]
fn shows_the_init_settings_modules_and_programs_in_any_compression() {
    let desk = desk();
    desk.write("my.conf", "# why\nlayout = ab\n");
    desk.write("tool", "#!/x");
    let options = "--rootfs root --module dm-verity --config my.conf --add tool:/bin/\x1btool";
    for format in ["zstd", "gzip", "lz4", "xz", "none"] {
        desk.succeeds(&format!("{BUILD} {options} --compress {format}"));
        let (found, size) = (inspect(&desk), desk.read("init").len());
        assert_eq!(found["compression"], json!([format]));
        assert_eq!(found["size"], desk.read("out.img").len());
        assert_eq!(
            found["init"],
            json!({"version": "1.2.3", "features": ["luks", "lvm"], "architecture": "aarch64", "static": true, "size": size})
        );
        assert_eq!(found["kernels"], json!(["6.1.0-test"]));
        assert_eq!(found["settings"], json!({"/etc/slotinit.conf": ["layout = ab"]}));
        assert_eq!([&found["modules"][0]["name"], &found["modules"][1]["name"]], ["dm-verity", "sha2-ce"]);
        assert_eq!(
            found["programs"],
            json!([{"path": "/bin/\x1btool", "size": 4}, {"path": "/init", "size": size}])
        );
    }
    let text = desk.succeeds("inspect out.img");
    for expected in [
        "init         slotinit 1.2.3, aarch64, static, 1.1 KiB\nfeatures     luks, lvm\n",
        "debug shell  none\n\n/etc/slotinit.conf\n  layout = ab\n\nmodules (2, ",
        "4 B  /bin/\\x1btool\n",
    ] {
        assert_says(&text, expected);
    }
    assert!(!text.contains('\x1b'));
}

#[test]
fn refuses_what_is_no_whole_initramfs() {
    let desk = desk();
    assert_says(&desk.fails("inspect absent"), "cannot read absent: No such file");
    assert_says(&desk.fails("inspect init"), "init: neither an initramfs nor a sealed image");
    desk.succeeds(BUILD);
    let whole = desk.read("out.img");
    desk.write("cut", &whole[..whole.len() - 9]);
    assert_says(&desk.fails("inspect cut"), "cut: the zstd data is damaged");
    desk.write("long", [&whole, b"junk".as_slice()].concat());
    assert_says(&desk.fails("inspect long"), "long: what follows part 1 is not an archive");
}

#[test]
fn shows_the_record_of_a_sealed_image() {
    let desk = seal::desk();
    assert_says(&desk.fails("inspect image"), "image: it holds squashfs, and has no seal");
    let sealed = desk.succeeds(seal::SEAL);
    let root_hash = seal::value(&sealed, "root hash:");
    assert_eq!(seal::value(&desk.succeeds("inspect image"), "root hash:"), root_hash);
    assert_says(&desk.succeeds("inspect image --json"), &format!("\"root_hash\": \"{root_hash}\""));
}

#[test]
#[ignore = "needs cpio, zstd, gzip, lz4 and xz"]
fn reads_what_the_real_tools_concatenate() {
    let desk = Desk::new();
    shell(
        &desk,
        "for tool in cat zstd gzip xz 'lz4 -l'; do
            name=${tool% *}; mkdir -p $name/etc; echo \"disk = $name\" >$name/$name
            ln $name/$name $name/etc/slotinit.conf
            (cd $name; find . | cpio -oH newc | $tool) >>out.img
        done",
    );
    let found = inspect(&desk);
    assert_eq!(found["compression"], json!(["none", "zstd", "gzip", "xz", "lz4"]));
    assert_eq!(found["settings"]["/etc/slotinit.conf"], json!(["disk = lz4"]));
    let sizes = found["other"].as_array().unwrap().iter().map(|file| file["size"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(sizes), [11, 11, 12, 11, 10, 12]);
    assert_eq!(found["init"], Value::Null);
}
