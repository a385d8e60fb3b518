//! What the Raspberry Pi's firmware would load, by autoboot.txt, config.txt and cmdline.txt.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Boots, Entry, Partition};
use crate::ctl::read::autoboot::Autoboot;
use crate::ctl::read::file_system::FileSystem;
use crate::format::reader::Reader;

/// The filters that each model passes, and the kernels that it looks for.
const MODELS: [(&str, &str); 8] = [
    ("pi5", "kernel_2712.img kernel8.img"),
    ("pi5 cm5", "kernel_2712.img kernel8.img"),
    ("pi4", "kernel8.img kernel7l.img"),
    ("pi4 cm4", "kernel8.img kernel7l.img"),
    ("pi3", "kernel7.img kernel8.img"),
    ("pi0 pi0w pi02", "kernel7.img kernel8.img"),
    ("pi2", "kernel7.img"),
    ("pi1", "kernel.img"),
];
const MAX_INCLUDES: usize = 8;

type Config = BTreeMap<String, String>;

pub(super) fn add(partitions: &[Rc<Partition>], boots: &mut Boots) {
    let autoboot =
        partitions.iter().find_map(|it| Autoboot::parse(&it.files().read("/autoboot.txt").ok()??).ok());
    let named = |tryboot| autoboot.as_ref().and_then(|it| it.partition(tryboot)).filter(|&number| number > 0);
    let is_bootable = |it: &Rc<Partition>| it.has("/config.txt") || it.has("/boot.img");
    let default = named(false).or(partitions.iter().find(|it| is_bootable(it)).and_then(|it| it.number));
    let is_named =
        |it: &Rc<Partition>| it.number.is_some() && [named(false), named(true)].contains(&it.number);

    for partition in partitions.iter().filter(|it| is_bootable(it) || is_named(it)) {
        let (inner, mut seen) = (ram_disk(partition).unwrap_or(partition.clone()), Vec::new());
        let of_model = |(filters, kernels): (&str, &str)| of_model(&inner, filters, kernels);
        let mut entries = MODELS.map(of_model).to_vec();
        // A model that finds no kernel is one that the image is not for, unless none does.
        let has_kernel = |(kernel, _): &(String, Entry)| inner.has(kernel);
        if entries.iter().any(has_kernel) {
            entries.retain(has_kernel);
        } else {
            entries.truncate(1);
        }
        for (kernel, entry) in entries {
            let identity =
                (kernel.clone(), entry.cmdline.clone(), entry.initramfs.first().map(ToString::to_string));
            if seen.contains(&identity) {
                continue;
            }
            seen.push(identity);
            let source = format!("{}:/config.txt, {}", inner.title, kernel.trim_start_matches('/'));
            if !kernel.contains("u-boot") && !kernel.contains("uboot") {
                boots.add(Entry {
                    source,
                    is_default: partition.number == default,
                    boot_partition: partition.number,
                    ..entry
                });
            }
        }
    }
    if let Some(number) = named(false).filter(|number| partitions.iter().all(|it| it.number != Some(*number)))
    {
        let holder = partitions.iter().find(|it| it.has("/autoboot.txt"));
        let kernel = holder.map(|it| it.blob(&format!("the partition {number} that autoboot.txt names")));
        boots.add(Entry { source: "autoboot.txt".into(), is_default: true, kernel, ..Entry::default() });
    }
}

/// A signed boot has all of its files in one FAT image.
fn ram_disk(partition: &Rc<Partition>) -> Option<Rc<Partition>> {
    let is_asked = !partition.has("/config.txt")
        || config(partition, "").get("boot_ramdisk").is_some_and(|it| it == "1");
    let image = Reader::of_bytes(is_asked.then(|| partition.blob("boot.img").bytes().ok())??);
    let title = format!("{}:/boot.img", partition.title);
    Some(Rc::new(Partition {
        files: FileSystem::open(&title, &image).ok()?,
        title,
        number: None,
        uuid: None,
    }))
}

/// With its kernel's path.
fn of_model(partition: &Rc<Partition>, filters: &str, kernels: &str) -> (String, Entry) {
    let config = config(partition, filters);
    let setting = |key: &str| config.get(key).map(String::as_str);
    let path = |name: &str| match name.starts_with('/') {
        true => name.to_owned(),
        false => format!("/{}{name}", setting("os_prefix").unwrap_or_default()),
    };
    let fits = |name: &&str| match setting("arm_64bit") {
        Some(wide) => (wide == "1") == matches!(*name, "kernel8.img" | "kernel_2712.img"),
        None => true,
    };
    let usual = kernels.split(' ').filter(fits).find(|name| partition.has(&path(name)));
    let kernel = setting("kernel").or(usual).unwrap_or("kernel8.img");
    let matching = format!("initramfs{}", kernel.trim_start_matches("kernel").trim_end_matches(".img"));
    let automatic = Some(matching.as_str())
        .filter(|it| setting("auto_initramfs") == Some("1") && partition.has(&path(it)));
    let initramfs = setting("initramfs").or(setting("ramfsfile")).or(automatic).unwrap_or_default();

    let words = partition
        .files()
        .read(&path(setting("cmdline").unwrap_or("cmdline.txt")))
        .ok()
        .flatten()
        .unwrap_or_default();
    let blob = |name: &str| partition.blob(&path(name));
    let entry = Entry {
        // The firmware reads no further.
        cmdline: String::from_utf8_lossy(&words).lines().next().unwrap_or_default().trim().into(),
        kernel: Some(blob(kernel)),
        initramfs: initramfs.split(',').filter(|name| !name.is_empty()).map(blob).collect(),
        trees: Vec::from_iter(setting("device_tree").filter(|name| !name.is_empty()).map(blob)),
        ..Entry::default()
    };
    (path(kernel), entry)
}

/// The settings for a model that passes these `filters`, on an ordinary boot.
fn config(partition: &Partition, filters: &str) -> Config {
    let (mut config, mut includes) = (Config::new(), 0);
    let (mut is_for_model, mut is_otherwise_limited) = (true, false);
    let mut pending = Vec::from_iter(partition.lines("/config.txt").into_iter().rev());
    while let Some(line) = pending.pop() {
        match line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some("all") => (is_for_model, is_otherwise_limited) = (true, false),
            Some(model) if model.starts_with("pi") || model.starts_with("cm") => {
                is_for_model = filters.split(' ').any(|filter| filter == model)
            }
            Some(condition) => is_otherwise_limited |= !is_this_partition(partition, condition),
            None if !is_for_model || is_otherwise_limited => {}
            None => match line
                .split_once([' ', '='])
                .map(|(key, value)| (key, value.trim_start_matches([' ', '='])))
            {
                Some(("include", file)) if includes < MAX_INCLUDES => {
                    includes += 1;
                    pending.extend(partition.lines(&format!("/{file}")).into_iter().rev());
                }
                // Its address follows.
                Some(("initramfs", value)) => {
                    drop(config.insert("initramfs".into(), value.split(' ').take(1).collect()))
                }
                Some((key, value)) => drop(config.insert(key.into(), value.into())),
                None => {}
            },
        }
    }
    config
}

fn is_this_partition(partition: &Partition, condition: &str) -> bool {
    condition.strip_prefix("boot_partition=").is_some_and(|number| number.parse().ok() == partition.number)
}
