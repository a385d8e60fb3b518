//! The words of the command line as the manual lists them, so that a test cannot forget a new one.

use std::collections::BTreeSet;

const SETTINGS: &str = include_str!("../../docs/settings.md");
const SECURITY: &str = include_str!("../../docs/security.md");
/// The pages that settings.md leaves some words to.
const FURTHER: [&str; 3] = [
    include_str!("../../docs/mounts.md"),
    include_str!("../../docs/verity.md"),
    include_str!("../../docs/encryption.md"),
];

/// Those of the config.
pub fn keys() -> impl Iterator<Item = &'static str> {
    first_column(section(SETTINGS, "Keys"))
}

/// All but those that security.md says are heeded under the lock. Some have the manual's value.
pub fn distrusted_words() -> BTreeSet<String> {
    let keys = keys().map(|key| format!("slotinit.{key}"));
    let listed = first_column(section(SETTINGS, "The words of the kernel"));
    let mentioned = [SETTINGS].into_iter().chain(FURTHER).flat_map(quoted).filter(|it| it.contains('='));
    let heeded = Vec::from_iter(first_column(section(SECURITY, "What `locked = yes` does")).map(name));
    let is_word = |text: &&str| text.starts_with(char::is_alphabetic) && !text.contains(' ');
    let words = listed.chain(mentioned).filter(is_word).map(|word| {
        // `rd.luks.*=`, `rootwait[=N]` and `MODULE.PARAMETER=` stand for many.
        let word = word.replace("MODULE.PARAMETER", "dm_verity.prefetch_cluster").replace('*', "x");
        word.split('[').next().unwrap().trim_end_matches('=').to_owned()
    });
    keys.chain(words).filter(|word| word.is_ascii() && !heeded.contains(&name(word))).collect()
}

fn name(word: &str) -> &str {
    word.split('=').next().unwrap()
}

fn section(page: &'static str, title: &str) -> &'static str {
    page.split("\n## ").find(|section| section.starts_with(title)).unwrap()
}

fn first_column(text: &'static str) -> impl Iterator<Item = &'static str> {
    text.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()).flat_map(quoted)
}

fn quoted(text: &'static str) -> impl Iterator<Item = &'static str> {
    text.lines().flat_map(|line| line.split('`').skip(1).step_by(2))
}
