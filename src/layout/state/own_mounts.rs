//! What the real system will mount by itself: by its fstab, its mount units or the command line.

use crate::files::{Files, Node};
use crate::format::fstab::{self, Entry};
use crate::plan::is_within;
use crate::settings::Settings;

const FSTAB: &str = "/etc/fstab";
/// In systemd's order.
const UNIT_DIRECTORIES: [&str; 4] = [
    "/etc/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];
/// systemd's own services require the mounts on the way here, so those need not be enabled.
const ALWAYS_REQUIRED: [&str; 2] = ["/var/log/journal", "/var/lib/systemd"];

#[derive(Clone)]
pub struct OwnMount {
    /// Its target is canonical.
    pub entry: Entry,
    /// The file or the word that asks for it.
    pub origin: String,
}

pub struct OwnMounts<'a> {
    image: &'a dyn Files,
    listed: Vec<OwnMount>,
    unit_directories: Vec<String>,
}

impl<'a> OwnMounts<'a> {
    pub fn read(image: &'a dyn Files, settings: &Settings) -> Self {
        let mut mounts = Self { image, listed: Vec::new(), unit_directories: Vec::new() };
        for value in &settings.real_system.extra_mounts {
            let columns = value.split(':').map(String::from);
            mounts.list(Entry::of_columns(columns.collect()), "systemd.mount-extra=");
        }
        if !settings.real_system.ignores_fstab {
            text(image, FSTAB).lines().for_each(|line| mounts.list(Entry::parse(line), FSTAB));
        }
        if settings.real_system.has_var_in_ram {
            mounts.list(Entry::parse("tmpfs /var tmpfs"), "systemd.volatile=state");
        }
        let present = UNIT_DIRECTORIES.into_iter().filter(|path| image.is_directory(path));
        mounts.unit_directories.extend(present.filter_map(|path| image.canonical(path).ok()));
        mounts.unit_directories.dedup();
        mounts
    }

    fn list(&mut self, entry: Option<Entry>, origin: &str) {
        let is_mounted = |entry: &Entry| {
            entry.target.starts_with('/')
                && (!entry.has_option("noauto") || entry.has_option("x-systemd.automount"))
        };
        if let Some(entry) = entry.filter(is_mounted)
            && let Ok(target) = self.image.canonical(&entry.target)
        {
            self.listed.push(OwnMount { entry: Entry { target, ..entry }, origin: origin.into() });
        }
    }

    pub fn listed(&self) -> &[OwnMount] {
        &self.listed
    }

    /// `path` is canonical. A unit in /etc outranks fstab, and fstab the other units.
    pub fn at(&self, path: &str) -> Option<OwnMount> {
        let (name, listed) = (fstab::unit_name(path), self.listed.iter().find(|it| it.entry.target == path));
        let mut files = self.unit_directories.iter().map(|directory| format!("{directory}/{name}.mount"));
        match files.find(|file| matches!(self.image.node(file), Ok(Some(Node::File { .. } | Node::Link(_)))))
        {
            Some(file) if listed.is_none() || file.starts_with("/etc/") => {
                // A masked unit reads as empty.
                let entry = Entry::of_unit(&text(self.image, &file));
                let is_started = listed.is_some()
                    || ALWAYS_REQUIRED.iter().any(|required| is_within(required, path))
                    || self.is_enabled(&name);
                (is_started && !entry.source.is_empty())
                    .then(|| OwnMount { entry: Entry { target: path.into(), ..entry }, origin: file })
            }
            _ => listed.cloned(),
        }
    }

    /// Those on `path` and on the directories above it but `/`, the nearest first.
    pub fn over<'p>(&'p self, path: &'p str) -> impl Iterator<Item = OwnMount> + 'p {
        let parent =
            |path: &&'p str| path.rsplit_once('/').map(|(parent, _)| parent).filter(|it| !it.is_empty());
        std::iter::successors(Some(path), parent).filter_map(|path| self.at(path))
    }

    fn is_enabled(&self, name: &str) -> bool {
        let wants = |directory: &str, list: &str| {
            let has =
                |kind| matches!(self.image.node(&format!("{directory}/{list}/{name}.{kind}")), Ok(Some(_)));
            (list.ends_with(".wants") || list.ends_with(".requires"))
                && ["mount", "automount"].into_iter().any(has)
        };
        self.unit_directories.iter().any(|directory| {
            self.image.list(directory).unwrap_or_default().iter().any(|list| wants(directory, list))
        })
    }
}

fn text(image: &dyn Files, path: &str) -> String {
    String::from_utf8_lossy(&image.read(path).ok().flatten().unwrap_or_default()).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::fake::Tree;

    const UNIT: &str = "[Mount]\nWhat = /dev/unit\n#What=/dev/old\nWhere=/home";

    fn source(path: &str, cmdline: &str, files: &[(&str, &str)]) -> Option<String> {
        let settings = Settings::load(cmdline.as_bytes(), &Tree(&[])).unwrap();
        OwnMounts::read(&Tree(files), &settings).over(path).next().map(|found| found.entry.source)
    }

    #[test]
    fn only_what_will_be_mounted_counts() {
        let fstab =
            (FSTAB, "/dev/root / ext4\n/dev/line /home/ ext4\n/dev/x /srv ext4 noauto\n/dev/y none swap");
        let [shipped, local] =
            ["/usr/lib/systemd/system/home.mount", "/etc/systemd/system/home.mount"].map(|path| (path, UNIT));
        let enabled = ("/etc/systemd/system/local-fs.target.wants/home.mount", "");
        for (path, cmdline, files, expected) in [
            ("/home/user", "", &[fstab][..], Some("/dev/line")),
            ("/home", "fstab=no", &[fstab], None),
            ("/srv", "", &[fstab], None),
            ("/home", "", &[shipped], None),
            ("/home", "", &[shipped, enabled], Some("/dev/unit")),
            ("/home", "", &[shipped, fstab], Some("/dev/line")),
            ("/home", "", &[local, fstab], Some("/dev/unit")),
            ("/home", "", &[(local.0, ""), shipped, enabled, fstab], None),
            ("/var/lib", "", &[("/lib/systemd/system/var.mount", UNIT)], Some("/dev/unit")),
            ("/var", "systemd.volatile=state", &[], Some("tmpfs")),
            ("/home", "systemd.mount-extra=/dev/word:/home:ext4", &[], Some("/dev/word")),
        ] {
            assert_eq!(source(path, cmdline, files).as_deref(), expected, "{path} {cmdline} {files:?}");
        }
    }
}
