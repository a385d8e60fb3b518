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

#[test]
fn composefs_may_be_wished_for_but_not_required() {
    let enabled = |value: &str| format!("[composefs]\nenabled={value}");
    for value in ["no", "maybe"] {
        assert_eq!(extras(ENTRY, &[], &[(CONF, &enabled(value))]), [""; 0]);
        let cmdline = format!("{ENTRY} ostree.prepare-root.composefs={value}");
        assert_eq!(extras(&cmdline, &[], &[(CONF, &enabled("yes"))]), [""; 0]);
    }
    for value in ["yes", "true", "verity", "signed"] {
        let fault = format!("`{value}` needs composefs, which is not supported");
        assert_eq!(
            refusal(ENTRY, &[], &[(CONF, &enabled(value))]),
            format!("{CONF}:2: composefs.enabled: {fault}")
        );
        let cmdline = format!("{ENTRY} ostree.prepare-root.composefs={value}");
        assert_eq!(refusal(&cmdline, &[], &[]), format!("ostree.prepare-root.composefs=: {fault}"));
    }
    for key in ["transient", "transient-ro"] {
        let cause = refusal(ENTRY, &[], &[(CONF, &format!("[root]\n{key}=true"))]);
        assert!(cause.contains(&format!("root.{key}: `true` needs composefs")), "{cause}");
    }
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
    assert_eq!(extras(ENTRY, &[("/boot/loader/", "")], &[]), [""; 0]);
    let fstab = [("/ostree/deploy/os/deploy/new.0/etc/fstab", "LABEL=var /var/ ext4 defaults")];
    assert!(!plan(ENTRY, &fstab, &[]).unwrap().concat().contains("/var"));
}
