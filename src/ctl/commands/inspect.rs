//! `slotctl inspect`

use std::fmt::{self, Display};
use std::fs::File;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::{Map, Value, json};

use crate::boot::process::shell::SHELL;
use crate::ctl::archive::compression::Compression;
use crate::ctl::archive::{EXPECTED, Entry, Unpacked};
use crate::ctl::host::output::{self, BOLD, paint, size};
use crate::ctl::read::elf::{self, Architecture, InitBuild};
use crate::ctl::read::seal;
use crate::error::Plain;
use crate::error::{Context, Result};
use crate::format::modules::{MODULES, name_of};
use crate::format::reader::Reader;
use crate::format::superblock;
use crate::format::text;
use crate::settings::{CONFIG, CRYPTTAB, DEFAULTS, SLOT_MAP};

/// Of the JSON: a change that could break a script raises it.
const VERSION: u32 = 1;

const EXAMPLES: &str = "\
Examples:
  slotctl inspect initramfs.img
  slotctl inspect initramfs.img --json | jq -r '.modules[].name'
  slotctl inspect root.img";

/// Show what an initramfs holds, or a sealed image's record
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An initramfs, or a sealed image or slot
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let name = args.file.display();
    let reader =
        File::open(&args.file).and_then(Reader::of_file).context(format_args!("cannot read {name}"))?;
    // An archive first: compressed bytes can pass for a superblock by chance.
    if reader.array::<6>(0).is_ok_and(|magic| Compression::detect(&magic).is_some()) {
        show_initramfs(&args, reader.size())?;
    } else {
        let record = find_seal(&reader).map_err(|error| error.about(&name))?;
        if args.json { output::print_json(&record.json()) } else { output::print(record) }?;
    }
    Ok(ExitCode::SUCCESS)
}

fn find_seal(image: &Reader) -> Result<seal::Description> {
    if let Some(record) = seal::describe(image)? {
        return Ok(record);
    }
    Err(match superblock::probe(image)? {
        Some(found) => error!(Missing, "it holds {}, and has no seal", found.kind.name())
            .advice("`slotctl seal` signs a root image"),
        None => error!(Invalid, "neither an initramfs nor a sealed image").advice(EXPECTED),
    })
}

fn show_initramfs(args: &Args, size: u64) -> Result<()> {
    let unpacked = Unpacked::load(&args.file)?;
    if let Some(first) = unpacked.dropped.first() {
        let count = unpacked.dropped.len();
        output::warn(
            error!(Invalid, "the kernel will drop {count} of the entries, {first} for one")
                .advice("an archive must list each directory before what it holds"),
        );
    }
    let contents = Contents::of(&unpacked, size);
    if args.json { output::print_json(&contents.json()) } else { output::print(contents) }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Group {
    Modules,
    Firmware,
    Programs,
    Libraries,
    Other,
}

const GROUPS: [(Group, &str); 5] = [
    (Group::Modules, "modules"),
    (Group::Firmware, "firmware"),
    (Group::Programs, "programs"),
    (Group::Libraries, "libraries"),
    (Group::Other, "other"),
];

struct Contents<'a> {
    size: u64,
    compressions: Vec<String>,
    init: Option<Init<'a>>,
    has_debug_shell: bool,
    /// The kernels that it has modules for.
    releases: Vec<String>,
    /// Each file of settings, with the lines that say something.
    settings: Vec<(&'static str, Vec<String>)>,
    files: Vec<(Group, &'a str, u64)>,
}

struct Init<'a> {
    size: u64,
    build: Option<InitBuild<'a>>,
    architecture: Option<String>,
    is_static: bool,
}

impl<'a> Contents<'a> {
    fn of(Unpacked { archive, compressions, .. }: &'a Unpacked, size: u64) -> Self {
        let init = archive.data("/init").map(|binary| Init {
            size: binary.len() as u64,
            build: InitBuild::of(binary),
            architecture: Architecture::of(binary).map(|found| found.to_string()),
            is_static: elf::parse(binary).is_ok_and(|parsed| parsed.interpreter.is_none()),
        });
        let lines_of =
            |path| match archive.files().read(path).transpose()?.and_then(|it| text::lines(path, &it)) {
                Ok(lines) => Some((path, lines.into_iter().map(|line| line.text).collect())),
                Err(error) => {
                    output::warn(error);
                    None
                }
            };
        let files = archive.entries().filter(|(_, entry)| entry.kind.is_file());
        Self {
            size,
            compressions: compressions.iter().map(ToString::to_string).collect(),
            init,
            has_debug_shell: archive.files().is_program(SHELL),
            releases: archive.files().list(MODULES).unwrap_or_default(),
            settings: [DEFAULTS, CONFIG, SLOT_MAP, CRYPTTAB].into_iter().filter_map(lines_of).collect(),
            files: files.map(|(path, entry)| (group(path, entry), path, entry.data.len() as u64)).collect(),
        }
    }

    fn members(&self, wanted: Group) -> impl Iterator<Item = (&'a str, u64)> {
        self.files.iter().filter(move |(group, ..)| *group == wanted).map(|&(_, path, size)| (path, size))
    }

    fn unpacked_size(&self) -> u64 {
        self.files.iter().map(|(.., size)| size).sum()
    }

    fn json(&self) -> Value {
        let init = self.init.as_ref().map(|init| {
            json!({
                "version": init.build.as_ref().map(|build| build.version),
                "features": init.build.as_ref().map(|build| &build.features),
                "architecture": init.architecture,
                "static": init.is_static,
                "size": init.size,
            })
        });
        let settings =
            Map::from_iter(self.settings.iter().map(|(path, lines)| ((*path).into(), json!(lines))));
        let facts = [
            ("version", json!(VERSION)),
            ("size", json!(self.size)),
            ("unpacked_size", json!(self.unpacked_size())),
            ("compression", json!(self.compressions)),
            ("init", json!(init)),
            ("debug_shell", json!(self.has_debug_shell)),
            ("kernels", json!(self.releases)),
            ("settings", json!(settings)),
        ];
        let lists = GROUPS.map(|(group, key)| {
            let file = |(path, size)| match group {
                Group::Modules => json!({ "name": name_of(path), "path": path, "size": size }),
                _ => json!({ "path": path, "size": size }),
            };
            (key, self.members(group).map(file).collect())
        });
        facts.into_iter().chain(lists).collect()
    }
}

fn group(path: &str, entry: &Entry) -> Group {
    let name = path.rsplit('/').next().unwrap_or(path);
    let has_suffix = |wanted| name.split('.').skip(1).any(|suffix| suffix == wanted);
    if path.contains("/lib/modules/") && has_suffix("ko") {
        Group::Modules
    } else if path.contains("/lib/firmware/") {
        Group::Firmware
    } else if has_suffix("so") && Architecture::of(&entry.data).is_some() {
        Group::Libraries
    } else if entry.permissions & 0o111 != 0 {
        Group::Programs
    } else {
        Group::Other
    }
}

impl Display for Contents<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut fact = |label: &str, value: &str| {
            let value = if value.is_empty() { "none" } else { value };
            writeln!(f, "{}{}", paint(BOLD, format!("{label:13}")), Plain(value))
        };
        let (packed, unpacked) = (size(self.size), size(self.unpacked_size()));
        fact("initramfs", &format!("{packed} ({}), {unpacked} unpacked", self.compressions.join(" + ")))?;
        fact("init", &self.init.as_ref().map(Init::to_string).unwrap_or_default())?;
        if let Some(build) = self.init.as_ref().and_then(|init| init.build.as_ref()) {
            fact("features", &build.features.join(", "))?;
        }
        fact("modules for", &self.releases.join(", "))?;
        fact("debug shell", if self.has_debug_shell { SHELL } else { "" })?;

        for (path, lines) in &self.settings {
            writeln!(f, "\n{}", paint(BOLD, path))?;
            lines.iter().try_for_each(|line| writeln!(f, "  {}", Plain(&line.replace('\t', " "))))?;
        }
        for (group, title) in GROUPS.into_iter().filter(|(group, _)| self.members(*group).next().is_some()) {
            let (count, total) =
                (self.members(group).count(), self.members(group).map(|(_, size)| size).sum());
            writeln!(f, "\n{} ({count}, {})", paint(BOLD, title), size(total))?;
            for (path, bytes) in self.members(group) {
                let name = if group == Group::Modules { name_of(path) } else { path };
                writeln!(f, "  {:>10}  {}", size(bytes), Plain(name))?;
            }
        }
        Ok(())
    }
}

impl Display for Init<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.build {
            Some(build) => write!(f, "slotinit {}", build.version),
            None => f.write_str("not slotinit"),
        }?;
        if let Some(architecture) = &self.architecture {
            write!(f, ", {architecture}, {}", if self.is_static { "static" } else { "dynamic" })?;
        }
        write!(f, ", {}", size(self.size))
    }
}
