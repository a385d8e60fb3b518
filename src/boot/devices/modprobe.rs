//! The init as /sbin/modprobe, which the kernel runs for a module that it lacks. Scripts may too.

use std::ffi::{CStr, CString};

use super::loader::{Loader, is_loaded};
use crate::boot::root::runtime;
use crate::settings::Settings;
use crate::sys::{self, console};

/// Puts us where the kernel looks, unless a modprobe is packed there.
pub fn install() {
    let path = sys::attribute("/proc/sys/kernel/modprobe");
    if path.ends_with("/modprobe") && !sys::exists(&path) {
        let _ = runtime::link(&path, &sys::link_target("/proc/self/exe"));
    }
}

/// Gives a packed module that is loaded other `parameters`. Any other stays as it is.
pub fn reload(settings: &'static Settings, module: &str, parameters: &str) {
    let loader = Loader::new(settings);
    let unload = || CString::new(module).is_ok_and(|name| rustix::system::delete_module(&name, 0).is_ok());
    if loader.catalogue.has(module) && unload() {
        loader.jobs.wait_for(&loader.start(module, parameters));
    }
}

pub fn is_meant(arguments: &[&CStr]) -> bool {
    let name = arguments.first().and_then(|program| program.to_bytes().rsplit(|&byte| byte == b'/').next());
    name == Some(b"modprobe")
}

/// `modprobe [-a] [-b] [-q] [--] NAME [PARAMETER...]`. Gives the exit code.
pub fn run(settings: &'static Settings, arguments: &[&CStr]) -> u8 {
    let words = arguments.iter().skip(1).filter_map(|word| word.to_str().ok());
    let (mut flags, mut operands) = (String::new(), Vec::new());
    for word in words {
        match word {
            "--" => {}
            "--all" => flags.push('a'),
            "--quiet" => flags.push('q'),
            "--use-blacklist" => flags.push('b'),
            _ if word.starts_with('-') => flags.extend(word.chars().skip(1)),
            _ => operands.push(word),
        }
    }
    if operands.is_empty() || flags.chars().any(|flag| !"abqsv".contains(flag)) {
        console::print_error("slotinit's modprobe only loads: modprobe [-a] [-b] [-q] NAME [PARAMETER...]\n");
        return 2;
    }

    let loader = Loader::new(settings);
    let (names, parameters) = operands.split_at(if flags.contains('a') { operands.len() } else { 1 });
    let mut code = 0;
    for name in names.iter().filter(|name| !(flags.contains('b') && settings.modules.is_blacklisted(name))) {
        log::debug!("modprobe {name}");
        loader.jobs.wait_for(&loader.start(name, &parameters.join(" ")));
        let index = &loader.catalogue.index;
        let is_there = index.providers(name).into_iter().any(|id| is_loaded(index.name(id)));
        if !is_there && loader.catalogue.is_built_in(name) != Some(true) {
            code = 1;
            if !flags.contains('q') {
                console::print_error(&format!("modprobe: cannot load {name}: pack it with --module\n"));
            }
        }
    }
    code
}
