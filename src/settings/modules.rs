//! What is to be loaded and how: our `load`, modprobe.d, and the command line's words for modules.

use super::{MODPROBE_RULES, Settings};
use crate::error::Result;
use crate::files::Files;
use crate::format::modprobe;
use crate::format::modules::{directives, same_name};

#[derive(Debug, Default)]
pub struct Modules {
    /// Loaded in this order, before any device gets its driver.
    pub load: Vec<String>,
    /// The lines of modprobe.d.
    pub rules: String,
}

/// A list of modules, with commas.
pub(super) fn names(list: &str) -> Result<Vec<String>> {
    let names: Vec<String> =
        list.split(',').map(str::trim).filter(|it| !it.is_empty()).map(String::from).collect();
    match names.iter().find(|name| name.contains([' ', '\t', '='])) {
        Some(name) => Err(error!(Invalid, "`{name}` is not a module's name")
            .advice("give its parameters under cmdline, as MODULE.PARAMETER=VALUE")),
        None => Ok(names),
    }
}

impl Settings {
    /// As for modprobe, a file that cannot be read is only a warning.
    pub(super) fn read_modprobe_rules(&mut self, initramfs: &dyn Files) {
        for name in
            initramfs.list(MODPROBE_RULES).unwrap_or_default().iter().filter(|it| it.ends_with(".conf"))
        {
            let path = format!("{MODPROBE_RULES}/{name}");
            match initramfs
                .read(&path)
                .and_then(|bytes| modprobe::directives(&path, &bytes.unwrap_or_default()))
            {
                Ok(rules) => self.modules.rules += &rules,
                Err(error) => self.warnings.push(error.cause().into()),
            }
        }
    }

    /// For `finit_module`: modprobe.d's options, then the command line's, which thus win.
    pub fn module_parameters(&self, module: &str) -> String {
        let mut parameters = String::new();
        for (_, options) in
            directives(&self.modules.rules, "options ").iter().filter(|it| same_name(it.0, module))
        {
            parameters += &format!("{options} ");
        }
        for word in &self.words {
            match (word.name.split_once('.').filter(|(name, _)| same_name(name, module)), &word.value) {
                (Some((_, parameter)), Some(value)) => parameters += &format!("{parameter}=\"{value}\" "),
                (Some((_, parameter)), None) => parameters += &format!("{parameter} "),
                (None, _) => {}
            }
        }
        parameters
    }
}
