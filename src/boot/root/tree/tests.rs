use super::*;
use crate::testing::tools::{Scratch, run};

fn open(scratch: &Scratch, name: &str) -> Directory {
    Directory::open(scratch.path(name).to_str().unwrap()).unwrap()
}

fn push(scratch: &Scratch, overwrite: bool, except: &[String]) -> bool {
    let top = open(scratch, "data");
    let mut pusher = push::Pusher::new(&top, "/shared/app", overwrite, except);
    pusher.run(&open(scratch, "image"), &open(scratch, "data/shared/app")).unwrap();
    pusher.has_written
}

/// Each file below `directory` as `path:contents`.
fn files(scratch: &Scratch, directory: &str) -> String {
    run(scratch, &format!("cd {directory}; grep -r . . | LC_ALL=C sort | cut -c3- | xargs")).trim().into()
}

#[test]
fn a_copy_keeps_links_holes_modes_and_times_and_replaces_leftovers() {
    let scratch = Scratch::new();
    run(
        &scratch,
        "mkdir -p from/d to/.slotinit-new/old; cd from; echo x > a; ln a d/b; ln -s /a l; mkfifo p",
    );
    run(&scratch, "cd from; truncate -s 9M hole; chmod 4750 a; chmod 1777 d; touch -hd @1000.5 * .");
    Copier::new().prepare(&open(&scratch, "from"), c".", &open(&scratch, "to")).unwrap();
    let listing = |top| {
        run(&scratch, &format!("cd {top}; find . -printf '%p %M %n %T@ %l\\n' | sort; cat a hole | cksum"))
    };
    assert_eq!(listing("to/.slotinit-new"), listing("from"));
    assert_eq!(run(&scratch, "ls -A to; stat -c %b to/.slotinit-new/hole"), ".slotinit-new\n0\n");
}

#[test]
fn a_copy_past_the_depth_limit_leaves_nothing_and_removal_has_no_limit() {
    let scratch = Scratch::new();
    run(&scratch, &format!("mkdir -p to from/{}", "d/".repeat(1500)));
    let refusal = Copier::new().prepare(&open(&scratch, "from"), c".", &open(&scratch, "to")).unwrap_err();
    assert_eq!(refusal.to_string(), "directories are nested more than 256 deep");
    remove(&open(&scratch, "."), c"from").unwrap();
    assert_eq!(run(&scratch, "find ."), ".\n./to\n");
}

#[test]
fn a_push_keeps_each_version_that_the_device_made() {
    let scratch = Scratch::new();
    run(
        &scratch,
        "mkdir -p image/d data/shared/app; echo 1 > image/d/edited; echo 1 > image/kind; echo 1 > image/same",
    );
    assert!(push(&scratch, true, &[]));
    assert!(!push(&scratch, true, &[]), "the second push has nothing to do");

    run(
        &scratch,
        "cd data/shared/app; echo a > d/edited; echo a > own; rm kind; mkdir kind; echo a > kind/inner",
    );
    push(&scratch, true, &[]);
    run(&scratch, "echo b > data/shared/app/d/edited");
    push(&scratch, true, &[]);
    assert_eq!(files(&scratch, "data/shared/app"), "d/edited:1 kind:1 own:a same:1");
    assert_eq!(files(&scratch, "data/slotinit/replaced/app"), "d/edited.~1~:a d/edited:b kind/inner:a");
}

#[test]
fn a_push_respects_sync_missing_and_nested_paths() {
    let scratch = Scratch::new();
    run(&scratch, "mkdir -p image/nested data/shared/app; echo 1 | tee image/old image/new image/nested/x");
    run(&scratch, "echo a > data/shared/app/old");
    push(&scratch, false, &["/shared/app/nested".into()]);
    assert_eq!(files(&scratch, "data"), "shared/app/new:1 shared/app/old:a");
}
