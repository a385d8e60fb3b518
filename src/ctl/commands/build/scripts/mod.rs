//! Packs the programs that the image's scripts name, which no header tells of.

mod lexer;
mod names;

use std::collections::BTreeSet;
use std::path::Path;

use super::image::Image;
use super::programs;
use crate::ctl::archive::read_bounded;
use crate::ctl::host::output;
use crate::ctl::read::elf;
use crate::ctl::read::rootfs::Rootfs;
use crate::error::{Error, Result};
use crate::files::Files;
use crate::plan::PROGRAM_DIRECTORIES;
use names::{Names, file_name, is_shell};

/// A script may never come to a command that it names, so what cannot be packed is only a warning.
pub fn add_their_programs(image: &mut Image, rootfs: Option<&Rootfs>) {
    let host = Rootfs("/".into());
    let mut done = BTreeSet::new();
    while let Some(path) = next_script(image, &done) {
        let source = image.source_of(&path).unwrap_or(Path::new(&path));
        // The host has the programs of its own scripts. One from `--add` may be for any machine.
        let root = rootfs.or((source == Path::new(&path)).then_some(&host));
        Script { name: source.display().to_string(), image, root, packed: Vec::new() }.serve(&path);
        done.insert(path);
    }
}

fn next_script(image: &Image, done: &BTreeSet<String>) -> Option<String> {
    let mut scripts = (image.archive.entries())
        .filter(|(_, entry)| entry.kind.is_file() && entry.permissions & 0o111 != 0)
        .filter(|(path, entry)| entry.data.starts_with(b"#!") && !done.contains(*path));
    scripts.next().map(|(path, _)| path.into())
}

struct Script<'a> {
    /// Its file on this machine.
    name: String,
    image: &'a mut Image,
    root: Option<&'a Rootfs>,
    packed: Vec<String>,
}

impl Script<'_> {
    fn serve(mut self, path: &str) {
        let text = self.text(path);
        let language = language(&text);
        let mut names = Names::default();
        if is_shell(language) {
            names.add_shell_text(&text);
            self.read_sourced(&mut names);
        } else {
            names.add_paths(&text);
            output::note(
                error!(Unsupported, "{} is for {language}, so only its full paths are looked for", self.name)
                    .advice("pack any other program that it runs with --add-program"),
            );
        }

        for command in names.programs(language) {
            if let Err(error) = self.add_program(command, &names.directories) {
                output::warn(error.about(format_args!("{} runs {command}", self.name)));
            }
        }
        for word in &names.mentions {
            let _ = self.add_program(word, &names.directories);
        }
        if !self.packed.is_empty() {
            output::note(format_args!("packed for {}: {}", self.name, self.packed.join(", ")));
        }
    }

    fn text(&self, path: &str) -> String {
        String::from_utf8_lossy(self.image.archive.data(path).unwrap_or_default()).into_owned()
    }

    /// Their functions and commands are the script's own.
    fn read_sourced(&mut self, names: &mut Names) {
        let mut done = BTreeSet::new();
        while let Some(file) = names.sourced.difference(&done).next().cloned() {
            match self.add_sourced(&file) {
                Ok(()) => names.add_shell_text(&self.text(&file)),
                Err(error) => output::warn(error.about(format_args!("{} sources {file}", self.name))),
            }
            done.insert(file);
        }
    }

    fn add_sourced(&mut self, file: &str) -> Result<()> {
        if self.image.has(file) || crate::plan::api_mount_over(file).is_some() {
            return Ok(());
        }
        let root = self.root.filter(|root| programs::is_file(*root, file)).ok_or_else(|| self.absent())?;
        self.image.copy_as_it_is(&root.locate(&(root as &dyn Files).canonical(file)?), file)?;
        self.packed.push(file.into());
        Ok(())
    }

    fn add_program(&mut self, word: &str, own_directories: &[String]) -> Result<()> {
        let directories = own_directories.iter().map(String::as_str).chain(PROGRAM_DIRECTORIES);
        let paths = match word.split_once('/') {
            None => Vec::from_iter(directories.map(|directory| format!("{directory}/{word}"))),
            Some(("", _)) if crate::plan::api_mount_over(word).is_none() => vec![word.into()],
            // It depends on where the script is by then, or on what the boot has mounted.
            Some(_) => return Ok(()),
        };
        // The init serves as that. kmod would need indexes that are not packed.
        if paths.iter().any(|path| path == "/sbin/modprobe" || self.image.archive.files().is_program(path)) {
            return Ok(());
        }
        let root = self.root.ok_or_else(|| self.absent())?;
        let path = paths.iter().find(|path| can_run(root, path)).ok_or_else(|| self.absent())?;
        programs::add(self.image, root, path)?;
        self.packed.push(path.clone());
        Ok(())
    }

    fn absent(&self) -> Error {
        match self.root {
            Some(root) => error!(Missing, "it is neither in {} nor built into the shell", root.0.display())
                .advice("install it there, or pack it with --add SRC:DEST"),
            None => error!(Missing, "it is neither packed nor built into the shell")
                .advice("pass a --rootfs that has it, or pack it with --add-program"),
        }
    }
}

/// On some file systems every file is executable.
fn can_run(root: &Rootfs, path: &str) -> bool {
    let files: &dyn Files = root;
    let contents = || read_bounded(&root.locate(&files.canonical(path)?));
    files.is_program(path)
        && contents().is_ok_and(|bytes| bytes.starts_with(b"#!") || elf::Architecture::of(&bytes).is_some())
}

/// The program that reads a script.
fn language(script: &str) -> &str {
    let (interpreter, argument) = elf::script_interpreter(script.as_bytes()).unwrap_or_default();
    file_name(programs::env_command(interpreter, argument).unwrap_or(interpreter))
}
