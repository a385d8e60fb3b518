//! What is to be loaded and how: our `load`, modprobe.d, and the command line's words for modules.

use super::{MODPROBE_RULES, Settings};
use crate::error::Result;
use crate::files::Files;
use crate::format::cmdline::{self, Word};
use crate::format::modprobe;
use crate::format::modules::{Index, directives, same_name};

const LATER_WORDS: [&str; 2] = ["rd.modules_load", "rd.driver.post"];
const BLACKLIST_WORDS: [&str; 3] = ["modprobe.blacklist", "rd.driver.blacklist", "blacklist"];

#[derive(Debug, Default)]
pub struct Modules {
    /// Loaded in this order, before any device gets its driver.
    pub load: Vec<String>,
    /// The lines of modprobe.d.
    pub rules: String,
    blacklist: Vec<String>,
}

impl Modules {
    pub fn is_blacklisted(&self, module: &str) -> bool {
        self.blacklist.iter().any(|listed| same_name(listed, module))
    }

    /// As for modprobe, a blacklisted module loses its aliases. Another that needs it still gets it.
    pub fn amend<'a>(&'a self, index: &mut Index<'a>) {
        index.forget_aliases(|module| self.is_blacklisted(module));
        index.add_rules(&self.rules);
    }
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

    pub(super) fn settle_modules(&mut self) {
        let listed = |keys: &[&str]| -> Vec<String> {
            let words = self.words.iter().filter(|word| keys.contains(&word.name.as_str()));
            let names = words.filter_map(|word| word.value.as_deref()).flat_map(|list| list.split(','));
            names.filter(|name| !name.is_empty()).map(String::from).collect()
        };
        let mut load = listed(&["rd.driver.pre"]);
        let (later, blacklist) = (listed(&LATER_WORDS), listed(&BLACKLIST_WORDS));
        load.append(&mut self.modules.load);
        load.extend(later);
        let in_rules = self.modules.rules.lines().filter_map(|line| line.strip_prefix("blacklist "));
        self.modules.blacklist = in_rules.map(String::from).chain(blacklist).collect();
        self.modules.load = load;
    }

    /// For `finit_module`: modprobe.d's options, then the command line's, which thus win.
    pub fn module_parameters(&self, module: &str) -> String {
        let options =
            directives(&self.modules.rules, "options ").into_iter().filter(|it| same_name(it.0, module));
        let of_module = |word: &Word| {
            let (_, name) = word.name.split_once('.').filter(|(name, _)| same_name(name, module))?;
            Some(Word { name: name.into(), value: word.value.clone() })
        };
        let in_rules = options.flat_map(|(_, options)| cmdline::words(options.as_bytes()));
        let mut parameters = String::new();
        for Word { name, value } in in_rules.chain(self.words.iter().filter_map(of_module)) {
            match value {
                // The init does these itself, once the flash is there.
                _ if cfg!(feature = "ubi") && module == "ubi" && matches!(name.as_str(), "mtd" | "block") => {
                }
                Some(value) => parameters += &format!("{name}=\"{value}\" "),
                None => parameters += &format!("{name} "),
            }
        }
        parameters
    }
}
