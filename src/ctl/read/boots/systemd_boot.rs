//! The Boot Loader Specification's entries, and unified kernel images.

use std::rc::Rc;

use super::{Blob, Boots, Entry, Partition, keyword};
use crate::ctl::read::uki;
use crate::format::modules::matches;
use crate::format::reader::Reader;
use crate::format::version;

pub(super) fn add(partition: &Rc<Partition>, top: &str, boots: &mut Boots) {
    let mut found = Vec::new();
    for (directory, suffix) in [("loader/entries", ".conf"), ("EFI/Linux", ".efi"), ("EFI/BOOT", ".efi")] {
        let names = partition.files().list(&format!("{top}/{directory}")).unwrap_or_default();
        for name in names.into_iter().filter(|name| name.to_ascii_lowercase().ends_with(suffix)) {
            let path = format!("{top}/{directory}/{name}");
            let entry =
                if suffix == ".conf" { listed(partition, top, &path) } else { unified(partition, &path) };
            found.extend(
                entry.map(|entry| (name, Entry { source: format!("{}:{path}", partition.title), ..entry })),
            );
        }
    }
    let settings = partition.lines(&format!("{top}/loader/loader.conf"));
    let wanted = settings.iter().map(|line| keyword(line)).rfind(|(word, _)| word == "default");
    // The one that loader.conf names, else the latest that has tries left.
    let rank = |name: &str| {
        (wanted.as_ref().is_some_and(|(_, it)| matches(&format!("{it}*"), name)), !name.contains("+0"))
    };
    found.sort_by(|(one, _), (other, _)| rank(other).cmp(&rank(one)).then(version::compare(other, one)));
    for (place, (_, entry)) in found.into_iter().enumerate() {
        // Only systemd's boot loader and stub say where they were, and only from FAT.
        let is_esp = top.is_empty() && partition.files().is_directory("/EFI");
        boots.add(Entry {
            is_default: place == 0,
            loader_partuuid: partition.uuid.clone().filter(|_| is_esp),
            ..entry
        });
    }
}

fn listed(partition: &Rc<Partition>, top: &str, path: &str) -> Option<Entry> {
    // Tools differ on whether a path has the /boot that the entries are in.
    let blob = |name: &str| {
        let below_top = format!("{top}/{name}");
        partition.blob(if partition.has(&below_top) { &below_top } else { name })
    };
    let (mut entry, mut options, mut overlays) = (Entry::default(), Vec::new(), Vec::new());
    let lines = partition.lines(path);
    for (word, value) in lines.iter().map(|line| keyword(line)) {
        match word.as_str() {
            "linux" => entry.kernel = Some(blob(value)),
            "efi" | "uki" => entry = unified(partition, &format!("{top}/{value}"))?,
            "initrd" => {
                entry.initramfs.extend(value.split_whitespace().filter(|it| !it.starts_with('$')).map(blob))
            }
            "options" => options.push(value),
            "devicetree" => entry.trees = vec![blob(value)],
            "devicetree-overlay" => overlays.extend(value.split_whitespace().map(blob)),
            _ => {}
        }
    }
    if !options.is_empty() {
        entry.cmdline = options.join(" ").into();
    }
    if !entry.trees.is_empty() {
        entry.trees.extend(overlays);
    }
    entry.kernel.is_some().then_some(entry)
}

/// `None` for any other EFI program. Of several profiles, the first.
fn unified(partition: &Rc<Partition>, path: &str) -> Option<Entry> {
    let image = Reader::of_bytes(partition.blob(path).bytes().ok()?);
    // One that is cut short must fail as a boot, not go unseen.
    if uki::sections(&image, ".linux").is_err() && path.contains("/Linux/") {
        return Some(Entry {
            kernel: Some(Blob::Inside(partition.clone(), path.into(), Some(".linux"))),
            ..Entry::default()
        });
    }
    let section = |name| {
        let count = uki::sections(&image, name).ok()?.len();
        (count > 0).then(|| Blob::Inside(partition.clone(), path.into(), Some(name)))
    };
    Some(Entry {
        kernel: Some(section(".linux")?),
        cmdline: uki::command_lines(&image).unwrap_or_default().first().map_or("", |line| line.trim()).into(),
        initramfs: Vec::from_iter(section(".initrd")),
        trees: Vec::from_iter(section(".dtb")),
        ..Entry::default()
    })
}
