//! What every command shares: help, exit codes, streams, completions and man pages.

use crate::support::{Desk, assert_says, finish};

#[test]
fn every_command_has_examples_a_man_page_and_completions() {
    let desk = Desk::new();
    desk.succeeds("man pages");
    let (help, completions) = (desk.succeeds("--help"), desk.succeeds("completions bash"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = names.filter(|name| *name != "help").collect();
    assert!(commands.contains(&"man"), "{help}");
    for name in commands {
        assert_says(&desk.succeeds(&format!("{name} --help")), "Examples:\n");
        assert_says(&String::from_utf8(desk.read(&format!("pages/slotctl-{name}.1"))).unwrap(), ".SH NAME");
        assert_says(&completions, &format!("slotctl,{name})"));
    }
}

#[test]
fn exit_codes_tell_failure_from_wrong_usage() {
    let desk = Desk::new();
    assert_eq!(desk.succeeds("--version"), format!("slotctl {}\n", env!("CARGO_PKG_VERSION")));
    assert_says(&finish(&mut desk.command("frobnicate"), 2).stderr, "frobnicate");
    desk.write("file", "");
    let failed = finish(&mut desk.command("man file/pages"), 1);
    assert!(failed.stderr.starts_with("slotctl: error: cannot write man pages to file/pages: "));
    assert_eq!(failed.stdout, "");
}

#[test]
fn a_reader_that_left_is_no_failure() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(finish(Desk::new().command("completions zsh").stdout(writer), 0).stderr, "");
}
