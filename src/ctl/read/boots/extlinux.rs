//! extlinux.conf, as U-Boot reads it.

use std::rc::Rc;

use super::{Boots, Entry, Partition, keyword};

pub(super) fn add(partition: &Rc<Partition>, top: &str, boots: &mut Boots) {
    let path = format!("{top}/extlinux/extlinux.conf");
    let blob = |name: &str| match name.starts_with('/') {
        true => partition.blob(name),
        false => partition.blob(&format!("{top}/extlinux/{name}")),
    };
    let (mut default, mut labels) = (None, Vec::<(String, Entry, Vec<_>)>::new());
    for line in partition.lines(&path) {
        let (word, value) = keyword(&line);
        match (word.as_str(), labels.last_mut()) {
            ("default", _) => default = Some(value.to_owned()),
            ("label", _) => {
                let source = format!("{}:{path}, label {value}", partition.title);
                labels.push((value.into(), Entry { source, ..Entry::default() }, Vec::new()));
            }
            ("menu", Some((label, ..))) if value.eq_ignore_ascii_case("default") => {
                default = Some(label.clone())
            }
            // A FIT image has its configuration after a `#`.
            ("kernel" | "linux", Some((_, entry, _))) => entry.kernel = value.split('#').next().map(blob),
            ("initrd", Some((_, entry, _))) => entry.initramfs = value.split(',').map(blob).collect(),
            ("append", Some((_, entry, _))) => {
                let named = value.split_whitespace().find_map(|word| word.strip_prefix("initrd="));
                entry.initramfs.extend(named.filter(|_| entry.initramfs.is_empty()).map(blob));
                entry.cmdline = value.into();
            }
            ("fdt" | "devicetree", Some((_, entry, _))) => entry.trees = vec![blob(value)],
            ("fdtoverlays" | "devicetree-overlay", Some((.., overlays))) => {
                *overlays = value.split_whitespace().map(blob).collect()
            }
            _ => {}
        }
    }
    let chosen = labels.iter().position(|(label, ..)| Some(label) == default.as_ref()).unwrap_or(0);
    for (place, (_, mut entry, overlays)) in
        labels.into_iter().enumerate().filter(|(_, it)| it.1.kernel.is_some())
    {
        if !entry.trees.is_empty() {
            entry.trees.extend(overlays);
        }
        boots.add(Entry { is_default: place == chosen, ..entry });
    }
}
