//! A step that fails in the rig or in a script's recipe stops the work, and leaves nothing for later use.

use std::process::Command;

use rig::{Image, Text, Tree, host};

#[test]
fn a_failure_ends_a_script_wherever_it_stands() {
    let goes_on = |step: &str| {
        let done = host::shell(&format!("{step}\necho went on")).output().unwrap();
        assert_eq!(done.status.success(), done.stdout.ends_with(b"went on\n"), "{step}: {done:?}");
        done.status.success()
    };
    for step in [
        "@ | cat",
        "echo $(@)",
        "text=$(@; echo more)",
        "echo $(echo $(@ | cat))",
        "for word in $(@); do :; done",
        "cat <(@)",
        "while read -r _; do :; done < <(@)",
        "f() { local text=$(@); }; f",
    ] {
        assert!(goes_on(&step.replace('@', "true")), "{step}");
        assert!(!goes_on(&step.replace('@', "false")), "{step}");
    }
    for handled in ["text=$(false) || :", "echo $(false || :)", "if (false); then :; fi", "! false"] {
        assert!(goes_on(handled), "{handled}");
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
#[should_panic = "Disk full"]
fn files_that_do_not_fit_make_no_fat() {
    Tree::empty().file("/large", vec![1; 2 << 20]).file("/small", "").vfat("FULL", 1);
}

#[test]
#[ignore = "needs fdisk"]
#[should_panic = "Cannot open table"]
fn a_table_that_fdisk_refuses_makes_no_disk() {
    Image::gpt(&[("a\" nonsense=\"b", &Image::blank(1))]);
}

#[test]
#[ignore = "needs e2fsprogs"]
#[should_panic = "File not found"]
fn an_edit_that_debugfs_refuses_fails() {
    Image::data().with("debugfs -w -R 'mkdir there' $IMAGE").with("debugfs -w -R 'rm absent' $IMAGE");
}

/// Whether a script on top of scripts/lib succeeds, and all that it prints.
fn with_libraries(cache: &Tree, script: &str) -> (bool, Text) {
    let script = format!("exec 2>&1; . scripts/lib/common.sh; . scripts/lib/debian.sh\n{script}");
    let mut bash = Command::new("bash");
    bash.args(["-c", &script]).current_dir(host::checkout()).env("SLOTINIT_CACHE", cache.path());
    let done = bash.output().unwrap();
    (done.status.success(), Text(String::from_utf8_lossy(&done.stdout).into()))
}

#[test]
#[ignore = "needs fakeroot, or root"]
fn a_failed_recipe_is_not_cached_even_under_a_condition() {
    let cache = Tree::empty();
    let script = "recipe() { touch first; test -e ../mended; touch last; }
        if entry=$(cached recipe); then ls $entry; else exit 1; fi";
    let (has_succeeded, said) = with_libraries(&cache, script);
    assert!(!has_succeeded, "{said}");

    cache.run("touch mended");
    assert_eq!(with_libraries(&cache, script), (true, Text("first\nlast\n".into())));
}

#[test]
#[ignore = "needs fakeroot, or root"]
fn a_package_list_that_is_not_there_is_an_error() {
    let (has_succeeded, said) = with_libraries(&Tree::empty(), "install_packages absent");
    assert!(!has_succeeded, "{said}");
    said.says("absent");
}
