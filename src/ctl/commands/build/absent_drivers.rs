//! The list by which a boot that finds no disk names the module that it lacks.

use std::collections::{BTreeMap, BTreeSet};

use crate::ctl::board::{compatible_of, is_on_the_way};
use crate::ctl::read::elf::Architecture;
use crate::ctl::read::modules::Kernel;
use crate::format::modules::{Index, ModuleId, directives};

/// Those of a PCI device's class that the init does not know by heart.
const PCI_STORAGE: [&str; 4] = ["/ata/", "/scsi/", "/ufs/", "/mmc/"];
/// Of a modalias: all that comes before the four digits of the device's number.
const PCI_VENDOR_END: usize = "pci:v00008086d0000".len();

pub fn list(
    kernel: &Kernel,
    index: &Index,
    packed: &BTreeSet<ModuleId>,
    architecture: Architecture,
) -> String {
    let has_trees = !matches!(architecture.to_string().as_str(), "x86_64" | "i386");
    let paths: BTreeMap<String, (&str, &str)> = (index.ids().filter(|id| !packed.contains(id)))
        .map(|id| (index.name(id).replace('-', "_"), (index.name(id), index.path(id))))
        .collect();
    let mut served: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (pattern, module) in directives(&kernel.alias, "alias ") {
        let Some(&(name, path)) = paths.get(module) else { continue };
        let word = match pattern.split(':').next() {
            // Its vendor and device say enough.
            Some("pci") if PCI_STORAGE.iter().any(|it| path.contains(it)) => {
                pattern.get(..PCI_VENDOR_END + 4).filter(|start| !start.contains('*'))
            }
            _ if !has_trees || !is_on_the_way(path) => None,
            Some("of") => compatible_of(pattern),
            Some("amba" | "platform") => Some(pattern),
            _ => None,
        };
        if let Some(word) = word {
            served.entry(name).or_default().insert(word);
        }
    }
    served.into_iter().map(|(name, words)| line(name, words)).collect()
}

/// There are well over a thousand PCI devices, and every boot must unpack them.
fn line(module: &str, words: BTreeSet<&str>) -> String {
    let (mut line, mut last_vendor) = (String::from(module), "");
    for word in words {
        match word.split_at_checked(PCI_VENDOR_END).filter(|_| word.starts_with("pci:")) {
            Some((vendor, device)) => {
                if std::mem::replace(&mut last_vendor, vendor) != vendor {
                    line.extend([" ", vendor]);
                }
                line.extend(["|", device]);
            }
            None => line.extend([" ", word]),
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_vendors_devices_are_one_word() {
        let words =
            ["acme,sata", "pci:v00001000d00000001", "pci:v00008086d00002681", "pci:v00008086d000027C1"];
        assert_eq!(
            super::line("ahci", words.into()),
            "ahci acme,sata pci:v00001000d0000|0001 pci:v00008086d0000|2681|27C1\n"
        );
    }
}
