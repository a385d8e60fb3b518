//! Which modules of a kernel drive a device of a tree, whether or not its `compatible` names them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::suppliers::device_of;
use crate::ctl::read::device_tree::Node;
use crate::ctl::read::kernel_image::{KernelImage, mentions};
use crate::ctl::read::modules::Kernel;
use crate::format::modules::{Index, ModuleId, directives, is_built_in, matches};

/// The directories of the drivers that a disk may wait for.
const SUPPLIERS: &str = "clk regulator pinctrl gpio reset pmdomain phy nvmem irqchip interconnect mfd soc firmware \
    extcon pwm usb/host usb/musb usb/phy usb/misc usb/common mmc watchdog";
const HOSTS_AND_BUSES: &str = "ata ufs mtd pci/controller usb/dwc2 usb/dwc3 usb/chipidea usb/cdns3 usb/mtu3 virtio \
    bus i2c/busses i2c/muxes spi spmi dma iommu mailbox hwspinlock memory rpmsg";
/// A module with one of these makes devices of its own.
const SPAWNERS: [&str; 4] =
    ["mfd_add_devices", "platform_device_register_full", "platform_device_add", "auxiliary_device_add"];
/// Nodes that only describe, or that the kernel's core sees to.
const PASSIVE: &str = "syscon simple-bus simple-mfd arm,amba-bus fixed-layout fixed-partitions nvmem-cells \
    operating-points-v2 arm,scmi-shmem arm,scp-shmem arm,psci-1.0 riscv ti,omap4-cm \
    ti,am33xx-usb arm,vexpress,config-bus snps,dw-apb-gpio-port";
/// The firmware's protocols are nodes without a `compatible`.
const SCMI: &str = "clk-scmi scmi_pm_domain scmi_perf_domain reset-scmi scmi-regulator pinctrl-scmi";

pub struct Drivers<'k> {
    kernel: &'k Kernel,
    pub index: Index<'k>,
    image: Option<KernelImage>,
    /// By `compatible`, and by each alias that has no wildcard.
    exact: HashMap<&'k str, Vec<ModuleId>>,
    amba: Vec<(&'k str, ModuleId)>,
    /// The name that a device of each supplier's gets from the driver that makes it.
    cells: Vec<(&'k str, ModuleId)>,
    contents: RefCell<HashMap<ModuleId, Rc<Vec<u8>>>>,
    known: RefCell<HashMap<String, Rc<Driver>>>,
}

#[derive(Default)]
pub struct Driver {
    /// The device's own modalias loads these.
    pub announced: Vec<ModuleId>,
    /// These drive it too, but have to be loaded unasked.
    pub silent: Vec<ModuleId>,
    /// Of the devices that its driver makes.
    pub parts: Vec<ModuleId>,
    /// Whether this kernel can drive it. `None` where only the kernel's image could tell.
    pub exists: Option<bool>,
}

pub fn compatible_of(pattern: &str) -> Option<&str> {
    pattern.strip_prefix("of:N*T*C").filter(|rest| !rest.ends_with('*'))
}

pub fn is_on_the_way(path: &str) -> bool {
    is_under(path, SUPPLIERS) || is_under(path, HOSTS_AND_BUSES)
}

fn is_under(path: &str, directories: &str) -> bool {
    let below = path.split_once("drivers/").map_or("", |(_, below)| below);
    directories.split(' ').any(|it| below.strip_prefix(it).is_some_and(|rest| rest.starts_with('/')))
}

/// `rk806` for `rockchip,rk806`.
pub fn chip(node: Node<'_>) -> &str {
    node.compatibles().next().and_then(|it| it.rsplit(',').next()).unwrap_or_default()
}

/// `i2c` or `spi`, for a chip on such a bus.
pub fn serial_bus(node: Node) -> Option<&'static str> {
    let bus = node.parent().filter(|_| node.has("reg"))?.kind();
    ["i2c", "spi"].into_iter().find(|name| bus.contains(name) && !bus.contains("spmi"))
}

impl<'k> Drivers<'k> {
    pub fn new(kernel: &'k Kernel) -> Self {
        let index = kernel.index();
        let ids: HashMap<_, _> = index.ids().map(|id| (index.name(id).replace('-', "_"), id)).collect();
        let (mut exact, mut amba, mut cells) = (HashMap::<_, Vec<_>>::new(), Vec::new(), Vec::new());
        for (pattern, name) in directives(&kernel.alias, "alias ") {
            let Some(&id) = ids.get(name) else { continue };
            match pattern.split_once(':') {
                Some(("of", _)) => {
                    compatible_of(pattern).into_iter().for_each(|it| exact.entry(it).or_default().push(id))
                }
                Some(("i2c" | "spi", _)) => exact.entry(pattern).or_default().push(id),
                Some(("amba", _)) => amba.push((pattern, id)),
                Some(("platform" | "auxiliary", cell)) if is_under(index.path(id), SUPPLIERS) => {
                    cells.push((cell, id))
                }
                _ => {}
            }
        }
        Self {
            kernel,
            index,
            image: None,
            exact,
            amba,
            cells,
            contents: RefCell::default(),
            known: RefCell::default(),
        }
    }

    pub fn with_image(self, image: Option<KernelImage>) -> Self {
        Self { image, ..self }
    }

    pub fn of(&self, node: Node) -> Rc<Driver> {
        let names = |node: Node| Vec::from_iter(node.compatibles()).join(" ");
        let parent = node.parent().and_then(device_of);
        let (bus, id) = (serial_bus(node), node.cell("arm,primecell-periphid"));
        let key = format!("{} {bus:?} {id:?} {:?}", names(node), parent.map(names));
        if let Some(known) = self.known.borrow().get(&key) {
            return known.clone();
        }
        let driver = Rc::new(self.find(node, parent));
        self.known.borrow_mut().insert(key, driver.clone());
        driver
    }

    fn find(&self, node: Node, parent: Option<Node>) -> Driver {
        let named = |alias: &str| self.exact.get(alias).cloned().unwrap_or_default();
        let by_compatible = Vec::from_iter(node.compatibles().flat_map(named));
        let (announced, mut silent) =
            match serial_bus(node).map(|bus| (bus, named(&format!("{bus}:{}", chip(node))))) {
                // The kernel announces an SPI chip by its id alone, and an I2C chip by its `compatible` alone.
                Some(("spi", by_id)) if by_id.is_empty() => (by_id, by_compatible),
                Some(("spi", by_id)) => (by_id, Vec::new()),
                Some((_, by_id)) if by_compatible.is_empty() => (by_compatible, by_id),
                _ => ([by_compatible, self.by_amba_id(node)].concat(), Vec::new()),
            };
        if node.compatibles().any(|it| it.starts_with("arm,scmi")) {
            silent.extend(SCMI.split(' ').filter_map(|name| self.index.named(name)));
        }
        let own = [announced.as_slice(), &silent].concat();
        let mut parts = Vec::from_iter(own.iter().flat_map(|&id| self.made_by(id)));
        let is_built_in = self.is_built_in(node);
        if is_built_in == Some(true) {
            parts.extend(self.made_by_built_in(node));
        }
        parts.retain(|id| !own.contains(id));
        let is_passive = || node.compatibles().any(|it| PASSIVE.split(' ').any(|passive| passive == it));
        let is_served = !own.is_empty() || is_built_in == Some(true) || is_passive();
        let exists = if is_served || parent.is_some_and(|it| self.claims(it, node)) {
            Some(true)
        } else {
            is_built_in
        };
        Driver { announced, silent, parts, exists }
    }

    /// `180` for `arm,pl180`. A PrimeCell's id is in its registers, but is made of that number.
    fn primecell(node: Node<'_>) -> Option<&str> {
        node.compatibles().find(|it| *it == "arm,primecell")?;
        node.compatibles().find_map(|it| it.strip_prefix("arm,pl").or(it.strip_prefix("arm,sp")))
    }

    fn by_amba_id(&self, node: Node) -> Vec<ModuleId> {
        let ids = match (node.cell("arm,primecell-periphid"), Self::primecell(node)) {
            (Some(id), _) => vec![format!("amba:d{id:08X}")],
            (None, Some(part)) => {
                ["00041", "00141"].map(|it| format!("amba:d{it}{}", part.replace('x', "0"))).into()
            }
            (None, None) => Vec::new(),
        };
        self.amba
            .iter()
            .filter(|(pattern, _)| ids.iter().any(|id| matches(pattern, id)))
            .map(|(_, id)| *id)
            .collect()
    }

    fn is_built_in(&self, node: Node) -> Option<bool> {
        let built_in = &self.kernel.builtin;
        let is_primecell = Self::primecell(node).is_some_and(|part| match part.starts_with("18") {
            true => is_built_in(built_in, "armmmci") == Some(true),
            false => ["pl", "sp"].iter().any(|start| built_in.contains(&format!("{start}{part}"))),
        });
        if is_primecell {
            return Some(true);
        }
        let by_id = |image: &KernelImage| {
            serial_bus(node).is_some() && image.mentions(&format!("\0{}\0\0", chip(node)))
        };
        self.image.as_ref().map(|image| node.compatibles().any(|it| image.matches(it)) || by_id(image))
    }

    /// Whether the driver of `parent` sees to `node`, which is no device of its own.
    fn claims(&self, parent: Node, node: Node) -> bool {
        let driver = self.of(parent);
        let modules = driver.announced.iter().chain(&driver.silent).chain(&driver.parts);
        let with_libraries =
            Vec::from_iter(modules.flat_map(|&id| [vec![id], self.index.dependencies(id)].concat()));
        if self.cells.iter().any(|(cell, id)| *cell == chip(node) && driver.parts.contains(id)) {
            return true;
        }
        let is_mentioned = |text| {
            with_libraries.iter().any(|&id| mentions(&self.contents(id), text))
                || self.image.as_ref().is_some_and(|image| image.mentions(text))
        };
        node.compatibles().any(is_mentioned)
    }

    /// The cells of an MFD and the like, which its module knows by name.
    fn made_by(&self, module: ModuleId) -> Vec<ModuleId> {
        let is_core = |id: &ModuleId| is_under(self.index.path(*id), "mfd usb/dwc3 usb/cdns3");
        let mut found = Vec::new();
        for id in self.index.dependencies(module).into_iter().filter(is_core).chain([module]) {
            let (contents, name) = (self.contents(id), self.index.name(id).replace('-', "_"));
            let spawns = SPAWNERS.iter().any(|function| mentions(&contents, function));
            let is_made = |cell: &str| match cell.split_once('.') {
                Some((vendor, _)) => vendor == name,
                None => spawns && mentions(&contents, cell),
            };
            found.extend(self.cells.iter().filter(|(cell, _)| is_made(cell)).map(|(_, id)| *id));
        }
        found
    }

    /// The kernel has the names of all its MFDs' cells. This one's start as its own does: `axp20x-regulator`.
    fn made_by_built_in(&self, node: Node) -> Vec<ModuleId> {
        let chip = chip(node);
        let letters = chip.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(chip.len());
        let family = match serial_bus(node).is_some() || node.parent().is_some_and(|bus| bus.kind() == "rsb")
        {
            true => chip.get(..letters.max(3)),
            false => {
                chip.split('-').next().filter(|_| matches!(node.kind(), "watchdog" | "firmware" | "pmic"))
            }
        };
        let is_made = |cell: &str| {
            family.is_some_and(|it| cell.starts_with(it))
                && self.image.as_ref().is_some_and(|image| image.mentions(cell))
        };
        self.cells.iter().filter(|(cell, _)| is_made(cell)).map(|(_, id)| *id).collect()
    }

    /// One that cannot be read fails when it is packed.
    fn contents(&self, id: ModuleId) -> Rc<Vec<u8>> {
        let read = || self.kernel.module(self.index.path(id)).unwrap_or_default().into();
        self.contents.borrow_mut().entry(id).or_insert_with(read).clone()
    }
}
