//! From a board's device tree to the modules that reach its storage.

mod drivers;
mod hosts;
pub mod suppliers;

use std::collections::{HashSet, VecDeque};
use std::path::PathBuf;

pub use drivers::{Drivers, compatible_of, is_on_the_way};
pub use hosts::{Host, Medium};

use crate::ctl::read::device_tree::{Node, Tree};
use crate::ctl::read::kernel_image::KernelImage;
use crate::ctl::read::modules::Kernel;
use crate::error::Result;
use crate::format::modules::ModuleId;

/// All that it takes for one host to work.
pub struct Way<'t> {
    pub host: Node<'t>,
    pub kind: Host,
    pub media: Vec<Medium>,
    pub needs: Vec<Need>,
    /// Each device that the kernel cannot drive, and its part in the way.
    pub driverless: Vec<(Node<'t>, String)>,
    /// Those that have no module, where there is no kernel image to look into.
    pub doubtful: Vec<Node<'t>>,
}

pub struct Need {
    pub module: String,
    pub why: String,
    /// No modalias is sure to ask for it.
    pub is_silent: bool,
    /// The host cannot work without one of these. Empty where it may well do without this module.
    pub one_of: Vec<String>,
}

/// With the kernel's image if `named` or the modules lead to one.
pub fn drivers<'k>(kernel: &'k Kernel, named: Option<&PathBuf>) -> Result<Drivers<'k>> {
    let beside = kernel.image();
    let load = || match named {
        Some(path) => KernelImage::load(path).map(Some),
        None => Ok(beside.and_then(|path| KernelImage::load(&path).ok())),
    };
    // Unpacking a kernel takes longer than all the rest.
    std::thread::scope(|scope| {
        let loading = scope.spawn(load);
        let drivers = Drivers::new(kernel);
        Ok(drivers.with_image(loading.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?))
    })
}

/// To each host that may have one of `wanted` behind it, and to the watchdog.
pub fn ways<'t>(tree: &'t Tree, drivers: &Drivers, wanted: &dyn Fn(Node, Medium) -> bool) -> Vec<Way<'t>> {
    let way = |host: Node<'t>| {
        let kind = Host::of(host)?;
        let behind = Vec::from_iter(kind.media(host).into_iter().filter(|(medium, _)| wanted(host, *medium)));
        if behind.is_empty() && kind != Host::Watchdog {
            return None;
        }
        let media = behind.iter().map(|(medium, _)| *medium).collect();
        let mut way =
            Way { host, kind, media, needs: Vec::new(), driverless: Vec::new(), doubtful: Vec::new() };
        way.follow_suppliers(tree, drivers);
        // The first module of a medium is its main one. One that is no module may be built in.
        let main = behind.iter().map(|(_, modules)| drivers.index.named(modules.split(' ').next()?));
        let main = Option::<Vec<_>>::from_iter(main).unwrap_or_default();
        for (medium, modules) in behind {
            for id in modules.split(' ').filter_map(|name| drivers.index.named(name)) {
                let one_of = if main.contains(&id) { main.as_slice() } else { &[] };
                way.add(drivers, id, format!("for {medium} behind {}", host.name()), false, one_of);
            }
        }
        Some(way)
    };
    tree.nodes().filter_map(way).collect()
}

/// `rk806` for a chip on a serial bus, whose node is only a `pmic@0`.
pub fn title(node: Node<'_>) -> &str {
    if drivers::serial_bus(node).is_some() { drivers::chip(node) } else { node.name() }
}

impl<'t> Way<'t> {
    /// Breadth first, so that each reason is the shortest. A chain reads on from its device's title.
    fn follow_suppliers(&mut self, tree: &'t Tree, drivers: &Drivers) {
        let mut seen = HashSet::new();
        let mut pending = VecDeque::from([(self.host, String::new(), false)]);
        let mut extras = Vec::new();
        while let Some((device, chain, is_optional)) = pending.pop_front().or_else(|| extras.pop()) {
            if !seen.insert(device.id) {
                continue;
            }
            let subject = match chain.as_str() {
                "" => title(device).to_owned(),
                _ => format!("{}, which {chain}", title(device)),
            };
            self.add_driver(drivers, device, &chain, &subject, is_optional);
            for (supplier, role) in suppliers::of(device, tree.nodes()) {
                pending.push_back((supplier, format!("{role} {subject}"), is_optional));
            }
            // A hub or a connector may have to be switched on.
            let is_attached = |child: &Node| child.is_enabled() && child.has("compatible");
            if self.kind == Host::Usb && device.lineage().any(|node| node.id == self.host.id) {
                let attached =
                    device.children().filter(is_attached).filter(|child| Host::of(*child).is_none());
                extras.extend(attached.map(|child| (child, format!("is attached to {subject}"), true)));
            }
        }
    }

    fn add_driver(
        &mut self,
        drivers: &Drivers,
        device: Node<'t>,
        chain: &str,
        subject: &str,
        is_optional: bool,
    ) {
        let driver = drivers.of(device);
        let why = chain.strip_prefix("is the ").map_or(format!("driver of {subject}"), String::from);
        let is_of_use = |id: &&ModuleId| !is_optional || is_on_the_way(drivers.index.path(**id));
        let fitting =
            if is_optional { Vec::new() } else { [driver.announced.as_slice(), &driver.silent].concat() };
        for (ids, is_silent) in [(&driver.announced, false), (&driver.silent, true)] {
            for &id in ids.iter().filter(is_of_use) {
                self.add(drivers, id, why.clone(), is_silent, &fitting);
            }
        }
        // A power chip's watchdog must not take the place of the board's.
        let kind = self.kind;
        for &id in driver
            .parts
            .iter()
            .filter(|&&id| kind == Host::Watchdog || !drivers.index.path(id).contains("/watchdog/"))
        {
            self.add(drivers, id, format!("part of {subject}"), true, &[]);
        }
        match driver.exists {
            Some(false) if !is_optional => self.driverless.push((device, subject.into())),
            None if !is_optional => self.doubtful.push(device),
            _ => {}
        }
    }

    fn add(&mut self, drivers: &Drivers, id: ModuleId, why: String, is_silent: bool, one_of: &[ModuleId]) {
        let name = |id: &ModuleId| drivers.index.name(*id).to_owned();
        self.needs.push(Need {
            module: name(&id),
            why,
            is_silent,
            one_of: one_of.iter().map(name).collect(),
        });
    }
}

/// One warning for each device of `ways` that the kernel cannot drive.
pub fn driverless(tree: &Tree, ways: &[Way]) -> Vec<String> {
    let mut seen = HashSet::new();
    let devices = ways.iter().flat_map(|way| &way.driverless).filter(|(node, _)| seen.insert(node.id));
    let warning = |(node, subject): &(Node, String)| {
        let compatibles = Vec::from_iter(node.compatibles()).join(" or ");
        format!("{}: this kernel has no driver for {compatibles}: {subject}", tree.file)
    };
    devices.map(warning).collect()
}
