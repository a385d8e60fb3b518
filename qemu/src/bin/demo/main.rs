//! What `scripts/demo` runs, once the tools are there.

mod debian;
mod disk;
mod rollback;

use std::fmt::Display;

fn main() {
    // The rig is made for tests, and reports a failed command by a panic.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("demo: {}", panic.payload().downcast_ref::<String>().unwrap_or(&panic.to_string()));
    }));
    let mut arguments = std::env::args().skip(1);
    let (mut slot, mut is_interactive) = ("a".to_owned(), false);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--slot" => slot = arguments.next().unwrap_or_default(),
            "--rollback" if std::env::args().len() == 2 => return rollback::run(),
            "--rollback" => refuse("--rollback goes with no other option"),
            "--interactive" => is_interactive = true,
            _ => refuse(format_args!("unknown option {argument}")),
        }
    }
    if !matches!(slot.as_str(), "a" | "b") {
        refuse("--slot takes a or b");
    }
    debian::run(&slot, is_interactive);
}

fn say(progress: impl Display) {
    eprintln!("==> {progress}");
}

fn refuse(fault: impl Display) -> ! {
    eprintln!("demo: {fault}: see --help");
    std::process::exit(2)
}
