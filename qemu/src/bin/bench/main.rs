//! What `scripts/bench` runs, once the tools are there.

mod archives;
mod boots;
mod composefs;
mod files;
mod install;
mod luks;
mod prefetch;
mod runs;
mod table;
mod timing;
mod tools;

use table::Line;

/// A row's name, and what measures it in so many runs.
type Row = (&'static str, fn(usize) -> Vec<Line>);

const ROWS: [Row; 15] = [
    ("plain", boots::plain),
    ("bare", boots::bare),
    ("ab", boots::ab),
    ("prefetch", prefetch::row),
    ("luks", luks::row),
    ("composefs", composefs::row),
    ("memory", boots::memory),
    ("files", files::first),
    ("steady", files::steady),
    ("argon2", tools::argon2),
    ("seal", tools::seal),
    ("install", install::row),
    ("build", tools::build),
    ("explain", tools::explain),
    ("size", tools::size),
];

fn main() {
    let mut arguments = std::env::args().skip(1);
    let (mut runs, mut chosen) = (3, Vec::new());
    while let Some(argument) = arguments.next() {
        if argument == "--runs" {
            let count = arguments.next().and_then(|count| count.parse().ok()).filter(|&count| count > 0);
            runs = count.unwrap_or_else(|| refuse("--runs takes a number above 0"));
        } else {
            let row = ROWS.into_iter().find(|(name, _)| *name == argument);
            chosen.push(row.unwrap_or_else(|| refuse(&format!("unknown row {argument}"))));
        }
    }
    println!("{}", table::HEAD);
    for (name, measure) in if chosen.is_empty() { ROWS.into() } else { chosen } {
        table::print(name, &measure(runs));
    }
}

fn refuse(fault: &str) -> ! {
    eprintln!("bench: {fault}: see --help");
    std::process::exit(2)
}
