//! The packed modules that are for the running kernel.

use crate::error::Error;
use crate::format::modules::{Index, MODULES, is_built_in};
use crate::settings::Settings;
use crate::sys;

pub struct Catalogue<'a> {
    pub directory: String,
    pub index: Index<'a>,
}

fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

/// Why none of the packed modules can load.
pub fn mismatch() -> Option<String> {
    let (packed, release) = (sys::names(MODULES), release());
    (!packed.is_empty() && !packed.contains(&release)).then(|| {
        format!("the initramfs has modules for {}, but the kernel is {release}", packed.join(" and "))
    })
}

/// Adds that to the error of a boot.
pub fn with_mismatch(error: Error) -> Error {
    match mismatch() {
        Some(mismatch) => error.seen(mismatch).advice("build the initramfs with this kernel's modules"),
        None => error,
    }
}

impl<'a> Catalogue<'a> {
    pub fn read(settings: &'a Settings) -> Self {
        let directory = format!("{MODULES}/{}", release());
        let text =
            |name: &str| -> &'static str { sys::attribute(&format!("{directory}/modules.{name}")).leak() };
        let mut index = Index::parse(text("dep"), text("alias"), text("softdep"));
        index.keep_to_processor(&sys::attribute("/sys/devices/system/cpu/modalias"));
        settings.modules.amend(&mut index);
        Self { directory, index }
    }

    pub fn is_empty(&self) -> bool {
        !sys::exists(&self.directory)
    }

    pub fn has(&self, alias: &str) -> bool {
        !self.index.providers(alias).is_empty()
    }

    /// `None` without a list of what is built in.
    pub fn is_built_in(&self, module: &str) -> Option<bool> {
        is_built_in(&sys::attribute(&format!("{}/modules.builtin", self.directory)), module)
    }
}
