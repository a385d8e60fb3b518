//! A version, and the names that Ghaf gives to its files and volumes.

use std::fmt;

use crate::error::Result;

/// How much of the root hash goes into a name.
const HASH_DIGITS: usize = 16;
/// With the group's, a volume's name must fit into the device mapper's 127 bytes.
const MAX_LENGTH: usize = 96;
/// What a volume has in place of a version.
pub const UNUSED: [&str; 2] = ["empty", "staging"];
/// After a `_`, these mark LVM's internal volumes.
const LVM_WORDS: &str = "cdata cmeta corig cpool cvol imeta iorig mimage mlog pmspare rimage rmeta tdata tmeta vdata vorigin wcorig";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub revision: String,
    /// The start of the root hash. A debug install, which has no verity, has none.
    pub hash: Option<String>,
}

impl Version {
    pub fn new(revision: &str, root_hash: &str) -> Self {
        let hash = root_hash.chars().take(HASH_DIGITS).collect::<String>().to_ascii_lowercase();
        Self { revision: revision.into(), hash: Some(hash) }
    }

    /// The first of each word counts, as it does for the init.
    pub fn of_command_line(line: &str) -> Option<Self> {
        let value = |key| line.split_whitespace().find_map(|word| word.strip_prefix(key));
        Some(Self::new(value("ghaf.revision=")?, value("ghaf.storehash=")?))
    }

    /// Of `ghaf-REVISION-HASH.efi`, without any boot counter.
    pub fn of_uki_name(name: &str) -> Option<Self> {
        let (revision, hash) = name.strip_prefix("ghaf-")?.strip_suffix(".efi")?.split_once('-')?;
        is_short_hash(hash).then(|| Self::new(revision, hash))
    }

    /// Of what follows `root_` or `verity_`.
    pub fn of_volume_suffix(suffix: &str) -> Self {
        let (revision, hash) =
            suffix.split_once('_').map_or((suffix, None), |(one, other)| (one, Some(other)));
        Self { revision: revision.into(), hash: hash.map(String::from) }
    }

    /// `REVISION_HASH`, as in the names of volumes and of the payload's files.
    pub fn suffix(&self) -> String {
        self.hash.iter().fold(self.revision.clone(), |name, hash| format!("{name}_{hash}"))
    }

    /// `counter` is such as `+3`.
    pub fn uki_name(&self, counter: &str) -> String {
        format!("ghaf-{}{counter}.efi", self.suffix().replace('_', "-"))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.revision)?;
        self.hash.iter().try_for_each(|hash| write!(f, " ({hash})"))
    }
}

pub fn is_short_hash(text: &str) -> bool {
    text.len() == HASH_DIGITS && text.chars().all(|digit| digit.is_ascii_hexdigit())
}

/// Refuses a revision that LVM would not take, or that could not be read back from a name.
pub fn check(revision: &str) -> Result<()> {
    let fault = if let Some(stray) = revision.chars().find(|&c| !c.is_ascii_alphanumeric() && c != '.') {
        format!("has `{stray}`")
    } else if UNUSED.contains(&revision) || LVM_WORDS.split(' ').any(|word| revision.starts_with(word)) {
        "is a reserved word".into()
    } else if !(1..=MAX_LENGTH).contains(&revision.len()) {
        format!("is not 1 to {MAX_LENGTH} characters long")
    } else {
        return Ok(());
    };
    Err(error!(
        Invalid,
        "the version `{revision}` {fault}, so the names of its volumes and UKI cannot hold it"
    )
    .advice("build it with a version of letters, digits and dots, such as 1.0.rc1"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_back_and_another_uki_is_no_version() {
        let version = Version::new("26.08.1", &"0A".repeat(32));
        assert_eq!(version.uki_name("+3"), "ghaf-26.08.1-0a0a0a0a0a0a0a0a+3.efi");
        assert_eq!(Version::of_uki_name(&version.uki_name("")).as_ref(), Some(&version));
        assert_eq!(Version::of_volume_suffix(&version.suffix()), version);
        assert_eq!(Version::of_uki_name("ghaf-recovery-x86.efi"), None);
    }
}
