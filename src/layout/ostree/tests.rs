use super::*;
use crate::files::fake::Tree;

type Entries<'a> = &'a [(&'a str, &'a str)];

const ENTRY: &str = "rw ostree=/ostree/boot.1/os/sum/0";
const SERIAL: &str = "/ostree/boot.1.0/os/sum/0";
const CONF: &str = "/usr/lib/ostree/prepare-root.conf";
const SYSROOT: Entries = &[
    ("/ostree/boot.1", "-> boot.1.0"),
    (SERIAL, "-> ../../../deploy/os/deploy/new.0"),
    ("/ostree/root.a", "-> deploy/os/deploy/old.0"),
    ("/ostree/root.b", "-> deploy/os/deploy/new.0"),
    ("/ostree/deploy/os/deploy/new.0/boot/", ""),
    ("/ostree/deploy/os/deploy/old.0/usr/", ""),
];

/// The actions in words, with `@` for the newer deployment. `changes` outrank [`SYSROOT`].
fn plan(cmdline: &str, changes: Entries, initramfs: Entries) -> Result<Vec<String>> {
    let settings = Settings::load(cmdline.as_bytes(), &Tree(&[]))?;
    let plan = compose(&settings, &Tree(&[changes, SYSROOT].concat()), &Tree(initramfs))?;
    let actions = plan.iter().flat_map(|step| &step.actions);
    Ok(actions
        .map(|action| action.to_string().replace("image:/ostree/deploy/os/deploy/new.0", "@"))
        .collect())
}

/// What a variant does beyond the plain boot.
fn extras(cmdline: &str, changes: Entries, initramfs: Entries) -> Vec<String> {
    let usual = plan(ENTRY, &[], &[]).unwrap();
    plan(cmdline, changes, initramfs).unwrap().into_iter().filter(|action| !usual.contains(action)).collect()
}

fn refusal(cmdline: &str, changes: Entries, initramfs: Entries) -> String {
    plan(cmdline, changes, initramfs).unwrap_err().cause().into()
}

#[test]
fn both_links_lead_to_the_deployment_and_its_stateroot() {
    assert_eq!(
        plan(ENTRY, &[], &[]).unwrap(),
        [
            "bind @ on /",
            "bind image:/ on /sysroot",
            "bind @/usr on /usr",
            "remount /usr (ro)",
            "bind image:/ostree/deploy/os/var on /var",
            "give /run/ostree/.private group 0 and mode 0",
            "write /run/ostree-booted",
        ]
    );
}

#[test]
fn the_words_count_as_they_do_for_libostree() {
    let entered = |cmdline: &str| plan(cmdline, &[], &[]).unwrap().remove(0);
    assert_eq!(entered(&format!("{ENTRY} ostree=/ostree/root.a")), "bind @ on /");
    assert_eq!(entered("ostree=true androidboot.slot_suffix=_b"), "bind @ on /");
    for android in ["androidboot.slot_suffix=_a", "androidboot.serialno=1"] {
        assert_eq!(entered(&format!("{ENTRY} {android}")), "bind image:/ostree/deploy/os/deploy/old.0 on /");
    }
    assert!(refusal("androidboot.slot_suffix=_c", &[], &[]).starts_with("androidboot.slot_suffix=_c: "));
    assert_eq!(refusal("slotinit.layout=ostree", &[], &[]), "nothing says which deployment to boot");
}

#[test]
fn a_link_that_dangles_loops_or_leaves_fails_with_its_path() {
    for (target, fault) in [
        (
            "../../../deploy/os/deploy/gone.0",
            " leads to /ostree/deploy/os/deploy/gone.0, which does not exist",
        ),
        ("../../../deploy/os", " leads to /ostree/deploy/os, which is not a deployment"),
        ("0", ": the symlink /ostree/boot.1.0/os/sum/0 loops"),
        ("../../../../../ostree/deploy/os/deploy/new.0", " leads out of its file system"),
        ("/ostree/deploy/os/deploy/new.0", " leads out of its file system"),
    ] {
        let cause = refusal(ENTRY, &[(SERIAL, &format!("-> {target}"))], &[]);
        assert_eq!(cause, format!("/ostree/boot.1/os/sum/0{fault}"));
    }
    assert_eq!(refusal("ostree=/ostree/boot.0/os/sum/0", &[], &[]), "/ostree/boot.0/os/sum/0 does not exist");
}

#[test]
fn any_of_the_configs_makes_the_sysroot_read_only() {
    let (on, off) = ("[core]\nmode=bare\n[sysroot]\nreadonly = true\n", "[sysroot]\nreadonly=no\n");
    let shipped = format!("/ostree/deploy/os/deploy/new.0{CONF}");
    let read_only = [
        "bind image:/ostree/deploy/os/var on /sysroot/ostree/deploy/os/var",
        "remount /sysroot (ro)",
        "bind @/etc on /etc",
        "write /run/ostree-sysroot-ro.stamp",
    ];
    assert_eq!(extras(ENTRY, &[], &[(CONF, on)]), read_only);
    assert_eq!(extras(ENTRY, &[(&shipped, on)], &[]), read_only);
    assert_eq!(extras(ENTRY, &[("/ostree/repo/config", on)], &[(CONF, off)]), read_only);

    assert_eq!(
        extras(ENTRY, &[(&shipped, on)], &[(CONF, on), ("/etc/ostree/prepare-root.conf", "")]),
        [""; 0]
    );
    assert_eq!(extras(ENTRY, &[], &[(CONF, "[other]\nreadonly=true")]), [""; 0]);
}

#[test]
fn a_damaged_config_fails_the_boot_unless_all_deployments_share_it() {
    let damaged = "[sysroot]\nreadonly=ture";
    let cause = format!("{CONF}:2: sysroot.readonly: `ture` is not a value that it takes");
    assert_eq!(refusal(ENTRY, &[], &[(CONF, damaged)]), cause);
    assert_eq!(extras(ENTRY, &[("/ostree/repo/config", damaged)], &[]), [""; 0]);
}

const COMPOSED: Entries = &[("/ostree/deploy/os/deploy/new.0/.ostree.cfs", "")];

fn enabled(value: &str) -> String {
    format!("[composefs]\nenabled={value}\n")
}

#[test]
fn the_command_line_outranks_the_config_but_leaves_its_need_for_verity() {
    let (plain, verity) = ("compose / of @/.ostree.cfs", "compose / of @/.ostree.cfs, with fs-verity");
    for (configured, word, root, is_read_only) in [
        ("no", "", "bind @ on /", false),
        ("maybe", "", plain, false),
        ("true", "", plain, true),
        ("verity", "", verity, true),
        ("yes", "no", "bind @ on /", false),
        ("ja", "yes", plain, true),
        ("no", "verity", verity, true),
        ("signed", "yes", verity, true),
        ("signed", "maybe", verity, false),
    ] {
        let word =
            if word.is_empty() { String::new() } else { format!("ostree.prepare-root.composefs={word}") };
        let actions = plan(&format!("{ENTRY} {word}"), COMPOSED, &[(CONF, &enabled(configured))]).unwrap();
        let has = |action: &str| actions.iter().any(|it| it == action);
        assert!(
            has(root) && has("remount /sysroot (ro)") == is_read_only,
            "{configured} {word}: {actions:#?}"
        );
    }
}

#[test]
fn only_maybe_does_without_an_image() {
    assert_eq!(extras(ENTRY, &[], &[(CONF, &enabled("maybe"))]), [""; 0]);
    let linked = [(COMPOSED[0].0, "-> elsewhere")];
    for (value, changes) in [("yes", &[][..]), ("verity", &[]), ("signed", &[]), ("maybe", &linked)] {
        let cause = refusal(ENTRY, changes, &[(CONF, &enabled(value))]);
        assert!(cause.starts_with("composefs is enabled, but there is no image /ostree/deploy/"), "{cause}");
    }
}

#[test]
fn a_transient_root_needs_composefs_and_is_of_one_kind() {
    for key in ["transient", "transient-ro"] {
        let config = enabled("maybe") + &format!("[root]\n{key}=true");
        assert_eq!(refusal(ENTRY, &[], &[(CONF, &config)]), "a transient root needs composefs");
        let is_protected = extras(ENTRY, COMPOSED, &[(CONF, &config)]).contains(&"remount / (ro)".into());
        assert_eq!(is_protected, key == "transient-ro");
    }
    let both = enabled("yes") + "[root]\ntransient=1\ntransient-ro=1";
    assert!(refusal(ENTRY, COMPOSED, &[(CONF, &both)]).contains("sets both"));
}

#[test]
fn under_composefs_nothing_is_laid_over_the_unverified_checkout() {
    let changes = [COMPOSED[0], ("/ostree/deploy/os/deploy/new.0/.usr-ovl-work/", "")];
    let mut overlays = plan(ENTRY, &changes, &[(CONF, &(enabled("verity") + "[etc]\ntransient=1"))]).unwrap();
    overlays.retain(|action| action.starts_with("overlay"));
    assert_eq!(
        overlays,
        [
            "overlay /usr/etc with /run/ostree/transient-etc/upper on /etc",
            "overlay /usr with @/.usr-ovl-upper on /usr"
        ]
    );
}

#[test]
fn a_key_file_that_is_absent_empty_or_of_another_form_is_named() {
    const KEY: &str = "6kpsY+KcUgq+9VB7Ey7F+ZVHdq6+vnuSQh7qaRRG0iw=";
    let config = enabled("signed") + "keypath=/keys";
    let cause = |keys: Entries| refusal(ENTRY, COMPOSED, &[&[(CONF, config.as_str())], keys].concat());
    assert_eq!(cause(&[]), "composefs is to be signed, but the initramfs has no /keys");
    assert_eq!(cause(&[("/keys", "\n")]), "/keys holds no key");
    assert_eq!(
        cause(&[("/keys", &format!("{KEY}\n-----BEGIN PUBLIC KEY-----"))]),
        "/keys:2: this is not a public key"
    );
    assert_eq!(cause(&[("/keys", &format!("\u{feff}# ours\r\n{KEY}\r\n"))]), "commit new is missing");
}

#[test]
fn a_transient_etc_lies_over_the_commits_own() {
    assert_eq!(
        extras(ENTRY, &[], &[(CONF, "[etc]\ntransient=true")]),
        [
            "give /run/ostree/transient-etc group 0 and mode 700",
            "overlay @/usr/etc with /run/ostree/transient-etc/upper on /etc"
        ]
    );
}

#[test]
fn a_hotfix_lies_over_usr_and_needs_a_writable_root() {
    let hotfix = [("/ostree/deploy/os/deploy/new.0/.usr-ovl-work/", "")];
    let overlay = "overlay @/usr with @/.usr-ovl-upper on /usr";
    assert_eq!(extras(ENTRY, &hotfix, &[]), [overlay]);
    assert_eq!(extras(&format!("{ENTRY} ro"), &hotfix, &[]), ["remount image:/ (rw)", overlay]);
}

#[test]
fn a_read_only_bind_keeps_the_roots_flags() {
    assert_eq!(extras(&format!("{ENTRY} rootflags=nodev,discard"), &[], &[]), ["remount /usr (ro,nodev)"]);
}

#[test]
fn boot_and_var_are_left_alone_where_they_are_elsewhere() {
    assert_eq!(extras(ENTRY, &[("/boot/loader", "-> loader.1")], &[]), ["bind image:/boot on /boot"]);
    let read_only = extras(ENTRY, &[("/boot/loader", "-> loader.1")], &[(CONF, "[sysroot]\nreadonly=1")]);
    assert!(read_only.contains(&"remount /boot (ro)".into()));
    assert_eq!(extras(ENTRY, &[("/boot/loader/", "")], &[]), [""; 0]);
    let fstab = [("/ostree/deploy/os/deploy/new.0/etc/fstab", "LABEL=var /var/ ext4 defaults")];
    assert!(!plan(ENTRY, &fstab, &[]).unwrap().concat().contains("/var"));
}
