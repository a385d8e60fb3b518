//! Each way to install, from outside the checkout, gives an initramfs that boots.

use std::path::Path;
use std::sync::Mutex;

use rig::{Ab, Boot, Kernel, Text, Tree, host};

/// Runs a script in `desk`, and gives its stdout and stderr.
#[track_caller]
fn run(desk: &Tree, script: &str) -> Text {
    let mut shell = host::shell(&format!("exec 2>&1\n{script}"));
    shell
        .current_dir(desk.path())
        .env("CHECKOUT", host::checkout())
        .env("MODULES", Kernel::default().modules())
        // Optimising slotctl would take minutes. The init has a profile of its own.
        .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0")
        .env("SLOTINIT_DIST", desk.path().join("dist"));
    Text(host::output(&mut shell))
}

#[track_caller]
fn assert_boots(initramfs: &Path) {
    Boot::new(&Ab::probe().disk(), "slotinit.slot=b").initramfs(initramfs).boots().is_healthy_in("b");
}

/// Unoptimised, and with the dependencies as they were compiled for this test.
#[track_caller]
fn assert_cargo_installs(desk: &Tree, source: &str) {
    static BUILD_DIRECTORY: Mutex<()> = Mutex::new(());
    let turn = BUILD_DIRECTORY.lock();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let quickly = format!("--debug --config 'build.build-dir={target:?}' --target-dir {target:?}/install");
    run(desk, &format!("cargo install --locked --root . {quickly} {source}"));
    drop(turn);
    let said = run(desk, "bin/slotctl build -o initramfs.img --compress none --modules-dir $MODULES");
    said.says("dynamically linked").says("scripts/build");
    assert_boots(&desk.path().join("initramfs.img"));
}

#[test]
fn cargo_installs_from_a_git_url() {
    let desk = Tree::empty();
    // Debian 12's cargo has a libgit2 that is too old for it, so its users must clone first.
    let source = if run(&desk, "ldd $(command -v cargo) || :").contains("libgit2.so.1.5") {
        run(&desk, "git clone --quiet file://$CHECKOUT clone");
        "--path clone"
    } else {
        "--git file://$CHECKOUT --rev $(git -C $CHECKOUT rev-parse HEAD) slotinit"
    };
    assert_cargo_installs(&desk, source);
}

#[test]
fn cargo_installs_from_the_packaged_crate() {
    let desk = Tree::empty();
    let package = "cargo package --locked --allow-dirty --no-verify --manifest-path $CHECKOUT/Cargo.toml --target-dir .";
    run(&desk, &format!("{package} --package slotinit && tar -xmf package/*.crate"));
    assert_cargo_installs(&desk, "--path slotinit-*");
}

#[test]
fn the_readmes_way_gives_a_static_init() {
    let desk = Tree::empty();
    run(&desk, "$CHECKOUT/scripts/install bin && bin/slotctl build -o initramfs.img --modules-dir $MODULES");
    run(&desk, "bin/slotctl inspect --json initramfs.img").says("\"static\": true");
    assert_boots(&desk.path().join("initramfs.img"));
}

#[test]
fn the_debian_package_follows_the_kernel_once_it_is_asked_to() {
    let root = Tree::empty().with("mkdir -p boot lib/modules var/lib/dpkg");
    let release = Kernel::default().modules().file_name().unwrap().display().to_string();
    run(
        &root,
        "cp -r $MODULES lib/modules/; fakeroot dpkg --root=. -i $($CHECKOUT/scripts/package 2>/dev/null)",
    );
    run(
        &root,
        "test -s usr/share/man/man1/slotctl-explain.1.gz; test -s usr/share/bash-completion/completions/slotctl",
    );
    let hook = |when: &str| {
        run(&root, &format!("DPKG_ROOT=$PWD run-parts -a {release} etc/kernel/{when}.d >log 2>&1; ls boot"))
    };
    assert_eq!(hook("postinst"), "");

    run(&root, "sed -i s/BUILD=no/BUILD=yes/ etc/default/slotinit");
    assert_eq!(hook("postinst"), format!("slotinit.img-{release}"));
    assert_boots(&root.path().join(format!("boot/slotinit.img-{release}")));
    assert_eq!(hook("postrm"), "");
}
