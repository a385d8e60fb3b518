//! The archive itself: its entries, its bytes, and how it reaches the disk.

use std::fs::{self, File};
use std::time::SystemTime;

use super::*;

#[test]
fn the_least_image_has_an_init_a_console_and_mount_points() {
    let desk = desk();
    let built = build(&desk, "");
    assert_eq!(
        Vec::from_iter(built.entries.keys()),
        ["/dev", "/dev/console", "/init", "/proc", "/run", "/sys"]
    );
    assert_eq!((built.mode("/init"), built.data("/init")), (0o100755, &*desk.read("init")));
    assert_eq!((built.mode("/dev/console"), &built.entries["/dev/console"].0[9..11]), (0o20600, &[5, 1][..]));
    assert!(built.entries.values().all(|(fields, _)| [fields[2], fields[3], fields[5]] == [0; 3]));
    assert_says(&built.stderr, "note: no modules are packed");
}

#[test]
fn the_default_is_zstd_and_the_init_beside_slotctl() {
    let desk = Desk::new();
    desk.succeeds("build -o out.img");
    let built = Built::read(&zstd::decode_all(&*desk.read("out.img")).unwrap());
    assert!(built.data("/init") == fs::read(env!("CARGO_BIN_EXE_slotinit")).unwrap());
}

#[test]
fn the_same_inputs_give_the_same_bytes_whatever_their_place_time_and_order() {
    let (one, other) = (desk(), desk());
    File::open(other.path("init")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    for format in ["zstd", "gzip", "lz4", "xz", "none"] {
        one.succeeds(&format!("{BUILD} --compress {format} --rootfs root --module ext4 --module vfat"));
        other.succeeds(&format!("{BUILD} --compress {format} --rootfs root --module vfat,ext4"));
        assert!(one.read("out.img") == other.read("out.img"), "{format}");
    }
}

#[test]
#[ignore = "needs taskset"]
fn the_bytes_do_not_depend_on_the_number_of_cores() {
    let desk = desk();
    desk.write("large", String::from_iter((0..600_000u64).map(|n| format!("{:x} ", n * n))));
    let line = format!("{BUILD} --rootfs root --add large:/large");
    desk.succeeds(&line);
    let on_all = desk.read("out.img");
    let first_core = "$(taskset -cp $$ | grep -oE ': [0-9]+' | cut -c3-)";
    shell(&desk, &format!("taskset -c {first_core} '{}' {line}", env!("CARGO_BIN_EXE_slotctl")));
    assert!(desk.read("out.img") == on_all);
}

#[test]
fn source_date_epoch_dates_every_entry() {
    let desk = desk();
    let mut command = desk.command(&format!("{BUILD} --compress none --rootfs root"));
    finish(command.env("SOURCE_DATE_EPOCH", "1700000000"), 0);
    assert!(
        Built::read(&desk.read("out.img")).entries.values().all(|(fields, _)| fields[5] == 1_700_000_000)
    );
    for bad in ["yesterday", "-1", "4294967296"] {
        assert_says(&finish(command.env("SOURCE_DATE_EPOCH", bad), 1).stderr, "SOURCE_DATE_EPOCH is `");
    }
}

#[test]
fn a_failure_leaves_the_previous_image_whole_and_nothing_else() {
    let desk = desk();
    desk.write("out.img", "previous");
    refuses(&desk, "--rootfs root --module nonesuch", "no module or alias nonesuch");
    // A limit on file size stands in for a full disk.
    let slotctl = env!("CARGO_BIN_EXE_slotctl");
    let said =
        shell(&desk, &format!("trap '' XFSZ; ulimit -f 1; ! '{slotctl}' {BUILD} --compress none 2>&1"));
    assert_says(&said, "cannot write out.img: File too large");
    assert_eq!(desk.read("out.img"), b"previous");
    assert_eq!(fs::read_dir(desk.path(".")).unwrap().count(), 3);
}

#[test]
fn add_packs_files_and_trees() {
    let desk = desk();
    desk.write("tree/bin/run", "#!");
    link(&desk, "tree/go", "bin/run");
    desk.write("a:b", "colon");
    let built = build(&desk, "--add tree:/opt --add a:b:/etc/ --add a:b:relative");
    assert_eq!(built.extras(), ["/etc/a:b", "/opt/bin/run", "/opt/go -> bin/run", "/relative"]);
    assert_eq!([built.mode("/opt/bin/run"), built.mode("/relative")], [0o100755, 0o100644]);
}

#[test]
fn what_cannot_be_packed_is_named() {
    let desk = desk();
    desk.write("note", "text");
    File::create(desk.path("huge")).unwrap().set_len(2 << 30).unwrap();
    refuses(&desk, "--add absent:/x", "cannot read absent: No such file");
    refuses(&desk, "--add note:/init", "would be packed as /init\n  from init\n  from note");
    refuses(&desk, "--add note:/init/x", "/init is not a directory in the image");
    refuses(&desk, "--add note:/run/x", "/run/x would be hidden when the init mounts /run");
    refuses(&desk, "--add /dev/null:/x", "/dev/null is not a file, a directory or a symlink");
    refuses(&desk, "--add huge:/x", "huge: larger than the limit of 1 GiB");
    refuses(&desk, "--rootfs note", "--rootfs note is not a directory");
    assert_says(&desk.fails("build -o out.img --init note"), "the init note is not an ELF program");
    assert_says(&desk.fails("build -o root --init init"), "root is not a regular file");
    assert_says(&finish(&mut desk.command(&format!("{BUILD} --add note")), 2).stderr, "write it as SRC:DEST");
}

#[test]
#[ignore = "needs cpio, zstd, gzip, lz4 and xz"]
fn the_real_tools_unpack_every_compression() {
    let desk = desk();
    // More than one lz4 block.
    desk.write("large", "0123456789".repeat(900_000));
    for format in ["zstd", "gzip", "lz4", "xz"] {
        desk.succeeds(&format!("{BUILD} --add large:/a/large --compress {format}"));
        shell(
            &desk,
            &format!("{format} -dc <out.img >plain && cpio -i --to-stdout a/large <plain | cmp - large"),
        );
    }
    assert_says(&shell(&desk, "xz --robot --list out.img"), "\tCRC32\t");
    assert_says(&shell(&desk, "cpio -tv <plain | tr -s ' '"), "crw------- 1 root root 5, 1 ");
}
