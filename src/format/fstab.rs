//! /etc/fstab, and systemd's mount units.

use super::columns;

/// A line of fstab, or what stands for one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub source: String,
    pub target: String,
    pub fstype: String,
    pub options: String,
}

impl Entry {
    /// `None` for a comment.
    pub fn parse(line: &str) -> Option<Self> {
        Self::of_columns(columns::split(line))
    }

    pub fn of_columns(columns: Vec<String>) -> Option<Self> {
        let mut columns = columns.into_iter();
        let (source, target) = (columns.next().filter(|it| !it.starts_with('#'))?, columns.next()?);
        Some(Self {
            source,
            target,
            fstype: columns.next().unwrap_or_default(),
            options: columns.next().unwrap_or_default(),
        })
    }

    /// The same of a systemd mount unit.
    pub fn of_unit(text: &str) -> Self {
        let setting = |key: &str| {
            let mut settings = text.lines().filter_map(|line| line.split_once('='));
            settings.rfind(|(name, _)| name.trim() == key).unwrap_or_default().1.trim().into()
        };
        Self {
            source: setting("What"),
            target: setting("Where"),
            fstype: setting("Type"),
            options: setting("Options"),
        }
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }
}

/// Whether `line` mounts something on `path`.
pub fn is_for(line: &str, path: &str) -> bool {
    Entry::parse(line).is_some_and(|entry| entry.target.trim_end_matches('/') == path.trim_end_matches('/'))
}

/// What systemd calls the unit for a canonical path, less its suffix.
pub fn unit_name(path: &str) -> String {
    let escape = |(index, byte): (usize, u8)| match byte {
        b'/' => "-".into(),
        b'.' if index > 0 => ".".into(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    path.trim_start_matches('/').bytes().enumerate().map(escape).collect()
}

/// `fstab` with other options for `/`, which `change` makes of its own. `None` where it has no such line.
pub fn with_root_options(fstab: &str, change: impl Fn(&str) -> String) -> Option<String> {
    let rewrite = |line: &str| {
        if !is_for(line, "/") {
            return format!("{line}\n");
        }
        let columns = columns::split(line);
        let column = |index: usize, absent| columns.get(index).map_or(absent, String::as_str);
        let source = column(0, "").replace(' ', "\\040");
        format!("{source} / {} {} 0 0\n", column(2, "auto"), change(column(3, "defaults")))
    };
    fstab.lines().any(|line| is_for(line, "/")).then(|| fstab.lines().map(rewrite).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_escaped_as_systemd_does_it() {
        assert_eq!(unit_name("/.a/my-app/v1.2 é"), "\\x2ea-my\\x2dapp-v1.2\\x20\\xc3\\xa9");
    }

    #[test]
    fn only_the_line_for_the_root_changes() {
        let with_ro = |fstab| with_root_options(fstab, |options: &str| format!("{options},ro"));
        let fstab = "#x / y\nLABEL=a\\040b\t/  ext4 noatime 0 1\nproc /proc proc hidepid=2";
        assert_eq!(
            with_ro(fstab).unwrap(),
            "#x / y\nLABEL=a\\040b / ext4 noatime,ro 0 0\nproc /proc proc hidepid=2\n"
        );
        assert_eq!(with_ro("/dev/root /").unwrap(), "/dev/root / auto defaults,ro 0 0\n");
        assert_eq!(with_ro("#x / y\nx /usr"), None);
    }
}
