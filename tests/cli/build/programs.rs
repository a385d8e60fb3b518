//! Programs, their interpreters and their libraries.

use super::elf::{AARCH64, Elf, X86_64, plain};
use super::*;

const LOADER: &str = "/lib/ld-linux-aarch64.so.1";

fn dynamic<'a>(needed: &'a [&'a str]) -> Elf<'a> {
    Elf { machine: AARCH64, interpreter: Some(LOADER), needed, ..Elf::default() }
}

/// A desk whose root has a loader and a C library where Debian has them.
fn desk_with_libc() -> Desk {
    let desk = desk();
    desk.write("root/usr/lib/arch/ld.so", plain(AARCH64));
    link(&desk, &format!("root{LOADER}"), "arch/ld.so");
    desk.write(
        "root/usr/lib/arch/libc.so.6",
        Elf { defines_version: Some("GLIBC_2.17"), ..dynamic(&[]) }.bytes(),
    );
    desk
}

#[test]
fn a_foreign_program_gets_its_libraries_wherever_the_loader_would_find_them() {
    let desk = desk_with_libc();
    let tool = Elf { runpath: Some("$ORIGIN/../private"), ..dynamic(&["libown.so", "libc.so.6"]) };
    desk.write("root/opt/bin/tool", tool.bytes());
    link(&desk, "root/sbin/tool", "/opt/bin/tool");
    desk.write("root/opt/private/libown.so", dynamic(&["libconf.so.1", "libown.so"]).bytes());
    desk.write("root/etc/ld.so.conf", "include ld.so.conf.d/*.conf\ninclude /etc/ld.so.conf\n");
    desk.write("root/etc/ld.so.conf.d/vendor.conf", "# first one for another machine\n/other\n/vendor\n");
    desk.write("root/other/libconf.so.1", plain(X86_64));
    desk.write("root/vendor/libconf.so.1.2", plain(AARCH64));
    link(&desk, "root/vendor/libconf.so.1", "libconf.so.1.2");

    let built = build(&desk, "--rootfs root --add-program /sbin/tool");
    assert_eq!(
        built.extras(),
        [
            "/lib/arch/libc.so.6 -> /usr/lib/arch/libc.so.6",
            "/lib/ld-linux-aarch64.so.1 -> /usr/lib/arch/ld.so",
            "/opt/bin/tool",
            "/opt/private/libown.so",
            "/sbin/tool -> /opt/bin/tool",
            "/usr/lib/arch/ld.so",
            "/usr/lib/arch/libc.so.6",
            "/usr/lib/arch/libconf.so.1 -> /vendor/libconf.so.1.2",
            "/usr/lib/ld-linux-aarch64.so.1 -> /usr/lib/arch/ld.so",
            "/usr/sbin/tool -> /opt/bin/tool",
            "/vendor/libconf.so.1 -> /vendor/libconf.so.1.2",
            "/vendor/libconf.so.1.2",
        ]
    );
    assert_eq!(built.mode("/lib/modules/6.1.0-test"), 0o40755);
    for spelling in ["tool", "root/sbin/tool"] {
        assert!(build(&desk, &format!("--rootfs root --add-program {spelling}")).entries == built.entries);
    }
}

#[test]
fn a_script_brings_its_interpreter_but_no_debug_shell() {
    let desk = desk();
    desk.write("root/opt/script", "#! /usr/bin/env -S sh -e\n");
    desk.write("root/bin/env", plain(AARCH64));
    desk.write("root/bin/sh", plain(AARCH64));
    assert_eq!(
        build(&desk, "--rootfs root --add-program /opt/script").extras(),
        ["/bin/env -> /usr/bin/env", "/bin/sh -> /usr/bin/sh", "/opt/script", "/usr/bin/env", "/usr/bin/sh"]
    );
}

#[test]
fn a_script_brings_the_programs_that_it_names_and_an_absent_one_is_a_warning() {
    let desk = desk_with_libc();
    desk.write("root/etc/crypttab", "os LABEL=OS none initramfs,keyscript=/opt/key\n");
    desk.write(
        "root/opt/key",
        "#!/bin/sh\n. /opt/library\nID=$(serial) && echo $ID | hmac | absent; own; broken\n",
    );
    desk.write("root/opt/library", "own() { /opt/helper; }\n");
    desk.write("root/opt/helper", "#!/bin/sh\ninner\n");
    for program in ["sh", "serial", "inner", "echo", "added"] {
        desk.write(&format!("root/bin/{program}"), plain(AARCH64));
    }
    desk.write("root/sbin/hmac", dynamic(&["libc.so.6"]).bytes());
    desk.write("root/bin/broken", dynamic(&["libgone.so"]).bytes());
    desk.write("mine", "#!/bin/sh\nadded\n");

    let built = build(&desk, "--rootfs root --add mine:/opt/mine");
    let programs =
        built.extras().into_iter().filter(|path| !path.contains(" -> ") && !path.contains("/ld.so"));
    assert_eq!(
        Vec::from_iter(programs).join(" "),
        "/etc/crypttab /opt/helper /opt/key /opt/library /opt/mine /usr/bin/added /usr/bin/inner /usr/bin/serial \
         /usr/bin/sh /usr/lib/arch/libc.so.6 /usr/sbin/hmac"
    );
    assert_says(&built.stderr, "/opt/key: /opt/library, /opt/helper, /sbin/hmac, /bin/serial\n");
    assert_says(&built.stderr, "/opt/key runs absent: it is neither in ");
    assert_says(&built.stderr, "/usr/bin/broken needs libgone.so");
    assert_eq!(built.stderr.matches("warning").count(), 2, "{}", built.stderr);

    // Without a root, the host's programs are not for a script that could be for any machine.
    let built = build(&desk, "--add mine:/opt/mine");
    assert_eq!(built.extras(), ["/opt/mine"]);
    assert_says(&built.stderr, "warning: mine runs added: it is neither packed nor built into the shell");
}

#[test]
fn the_debug_shell_stays_in_its_own_directory() {
    let desk = desk();
    desk.write("busybox", plain(AARCH64));
    let extras = build(&desk, "--debug-shell busybox").extras();
    assert!(extras.iter().all(|path| path.starts_with("/usr/lib/slotinit/shell/")));
    for name in ["busybox", "sh -> busybox", "mount -> busybox"] {
        assert!(extras.contains(&format!("/usr/lib/slotinit/shell/{name}")), "{name}");
    }
    desk.write("busybox", plain(X86_64));
    refuses(&desk, "--debug-shell busybox", "busybox is for x86_64, but the init is for aarch64");
}

#[test]
fn a_dynamic_init_gets_the_target_libraries_if_they_are_new_enough() {
    let desk = desk_with_libc();
    desk.write("init", Elf { needs_version: Some("GLIBC_2.17"), ..dynamic(&["libc.so.6"]) }.bytes());
    let built = build(&desk, "--rootfs root");
    assert!(built.data("/usr/lib/arch/libc.so.6") == desk.read("root/usr/lib/arch/libc.so.6"));
    assert_says(&built.stderr, "for a smaller image, pass --init a static slotinit");
    desk.write("init", Elf { needs_version: Some("GLIBC_2.39"), ..dynamic(&["libc.so.6"]) }.bytes());
    refuses(
        &desk,
        "--rootfs root",
        "init needs GLIBC_2.39, which the target's /usr/lib/arch/libc.so.6 lacks",
    );
}

#[test]
fn a_program_that_could_not_start_is_an_error() {
    let desk = desk_with_libc();
    refuses(&desk, "--rootfs root --add-program /bin/sh", "there is no program /bin/sh in ");
    for (contents, expected) in [
        (plain(X86_64), "tool is for x86_64, but the init is for aarch64"),
        (plain(AARCH64)[..40].into(), "tool: a damaged ELF file"),
        (dynamic(&["libgone.so"]).bytes(), "tool needs libgone.so, which is not in "),
        (
            Elf { interpreter: Some("/lib/gone"), ..dynamic(&[]) }.bytes(),
            "tool needs /lib/gone, which is not in ",
        ),
        (b"#!/bin/sh\r\n".into(), "tool needs /bin/sh\\x0d, which is not in "),
        (b"#!/bin/tool\n".into(), "leads in a circle"),
        (b"echo\n".into(), "tool is not executable"),
    ] {
        desk.write("root/bin/tool", contents);
        refuses(&desk, "--rootfs root --add-program /bin/tool", expected);
    }
}

#[test]
#[ignore = "needs cpio, unshare and e2fsck"]
fn real_programs_run_in_the_unpacked_image() {
    let desk = Desk::new();
    desk.write("script", "#!/bin/sh\nPATH=/sbin:/bin\ne2fsck -V 2>&1 | cat\n");
    desk.succeeds("build -o out.img --compress none --add-program script");
    shell(&desk, "mkdir top && cpio -idD top --nonmatching dev/console <out.img");
    // Root needs no user namespace, and in a container it may get none.
    let as_root = if rustix::process::geteuid().is_root() { "" } else { "--map-root-user" };
    assert_says(
        &shell(&desk, &format!("unshare {as_root} --root top \"$(pwd -P)/script\"")),
        "Using EXT2FS Library",
    );
}
