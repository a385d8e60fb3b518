//! The Boot Loader Specification's entries, and unified kernel images.

use std::rc::Rc;

use super::{Blob, Boots, Entry, Partition, keyword};
use crate::ctl::read::menu;
use crate::ctl::read::uki::{self, Listing};
use crate::format::reader::Reader;

pub(super) fn add(partition: &Rc<Partition>, top: &str, boots: &mut Boots) {
    let mut found = Vec::new();
    for (directory, suffix) in [("loader/entries", ".conf"), ("EFI/Linux", ".efi"), ("EFI/BOOT", ".efi")] {
        let names = partition.files().list(&format!("{top}/{directory}")).unwrap_or_default();
        for name in names.into_iter().filter(|name| name.to_ascii_lowercase().ends_with(suffix)) {
            let path = format!("{top}/{directory}/{name}");
            let read =
                if suffix == ".conf" { listed(partition, top, &path) } else { unified(partition, &path) };
            found.extend(read.map(|(entry, item)| {
                let source = format!("{}:{path}", partition.title);
                (Entry { source, ..entry }, menu::Entry { path: name.into(), ..item })
            }));
        }
    }
    let settings = partition.lines(&format!("{top}/loader/loader.conf"));
    let wanted = settings.iter().map(|line| keyword(line)).rfind(|(word, _)| word == "default");
    // Older versions name an entry without its suffix.
    let is_wanted = |item: &menu::Entry| {
        wanted.as_ref().is_some_and(|(_, it)| item.matches(it) || item.matches(&format!("{it}.*")))
    };
    found.sort_by(|(_, one), (_, other)| is_wanted(other).cmp(&is_wanted(one)).then(one.compare(other)));
    for (place, (entry, _)) in found.into_iter().enumerate() {
        // Only systemd's boot loader and stub say where they were, and only from FAT.
        let is_esp = top.is_empty() && partition.files().is_directory("/EFI");
        boots.add(Entry {
            is_default: place == 0,
            loader_partuuid: partition.uuid.clone().filter(|_| is_esp),
            ..entry
        });
    }
}

/// With what orders it in the menu.
fn listed(partition: &Rc<Partition>, top: &str, path: &str) -> Option<(Entry, menu::Entry)> {
    // Tools differ on whether a path has the /boot that the entries are in.
    let blob = |name: &str| {
        let below_top = format!("{top}/{name}");
        partition.blob(if partition.has(&below_top) { &below_top } else { name })
    };
    let (mut entry, mut options, mut overlays) = (Entry::default(), Vec::new(), Vec::new());
    let (mut listing, mut machine_id) = (Listing::default(), None);
    let lines = partition.lines(path);
    for (word, value) in lines.iter().map(|line| keyword(line)) {
        match word.as_str() {
            "linux" => entry.kernel = Some(blob(value)),
            "efi" | "uki" => entry = unified(partition, &format!("{top}/{value}"))?.0,
            "initrd" => {
                entry.initramfs.extend(value.split_whitespace().filter(|it| !it.starts_with('$')).map(blob))
            }
            "options" => options.push(value),
            "devicetree" => entry.trees = vec![blob(value)],
            "devicetree-overlay" => overlays.extend(value.split_whitespace().map(blob)),
            "sort-key" => listing.sort_key = Some(value.into()),
            "version" => listing.version = Some(value.into()),
            "machine-id" => machine_id = Some(value.into()),
            _ => {}
        }
    }
    if !options.is_empty() {
        entry.cmdline = options.join(" ").into();
    }
    if !entry.trees.is_empty() {
        entry.trees.extend(overlays);
    }
    let item = menu::Entry { listing: Some(listing), machine_id, ..menu::Entry::default() };
    entry.kernel.is_some().then_some((entry, item))
}

/// `None` for any other EFI program. Of several profiles, the first.
fn unified(partition: &Rc<Partition>, path: &str) -> Option<(Entry, menu::Entry)> {
    let image = Reader::of_bytes(partition.blob(path).bytes().ok()?);
    let item = menu::Entry { listing: uki::listing(&image), ..menu::Entry::default() };
    // One that is cut short must fail as a boot, not go unseen.
    if uki::sections(&image, ".linux").is_err() && path.contains("/Linux/") {
        let kernel = Some(Blob::Inside(partition.clone(), path.into(), Some(".linux")));
        return Some((Entry { kernel, ..Entry::default() }, item));
    }
    let section = |name| {
        let count = uki::sections(&image, name).ok()?.len();
        (count > 0).then(|| Blob::Inside(partition.clone(), path.into(), Some(name)))
    };
    let entry = Entry {
        kernel: Some(section(".linux")?),
        cmdline: uki::command_lines(&image).unwrap_or_default().first().map_or("", |line| line.trim()).into(),
        initramfs: Vec::from_iter(section(".initrd")),
        trees: Vec::from_iter(section(".dtb")),
        ..Entry::default()
    };
    Some((entry, item))
}
