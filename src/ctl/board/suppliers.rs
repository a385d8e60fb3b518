//! What a device waits for: the links of the kernel's `fw_devlink`, and those that drivers follow by themselves.

use crate::ctl::read::device_tree::Node;

/// A property that lists suppliers, the `#NAME-cells` that follow each, and what they do for the device.
const LISTS: [(&str, &str, &str); 34] = [
    ("clocks", "clock", "clocks"),
    ("assigned-clocks", "clock", "clocks"),
    ("assigned-clock-parents", "clock", "clocks"),
    ("resets", "reset", "resets"),
    ("power-domains", "power-domain", "is the power domain of"),
    ("phys", "phy", "is the PHY of"),
    ("dmas", "dma", "does the DMA of"),
    ("iommus", "iommu", "is the IOMMU of"),
    ("interconnects", "interconnect", "is the interconnect of"),
    ("interrupts-extended", "interrupt", "takes the interrupts of"),
    ("msi-parent", "msi", "takes the interrupts of"),
    ("wakeup-parent", "", "takes the interrupts of"),
    ("nvmem-cells", "nvmem-cell", "stores values for"),
    ("mboxes", "mbox", "is the mailbox of"),
    ("hwlocks", "hwlock", "has a lock of"),
    ("pwms", "pwm", "is the PWM of"),
    ("io-channels", "io-channel", "measures for"),
    ("access-controllers", "access-controller", "guards"),
    ("extcon", "", "senses the cable of"),
    ("power-supplies", "", "powers"),
    ("mmc-pwrseq", "", "is the power sequence of"),
    ("usb-phy", "", "is the PHY of"),
    ("fsl,usbphy", "", "is the PHY of"),
    ("nvidia,phy", "", "is the PHY of"),
    ("companion", "", "is the companion of"),
    ("mediatek,larbs", "", "is the memory port of"),
    ("fsl,usbmisc", "index", "sets up"),
    ("nvidia,xusb-padctl", "", "sets up"),
    ("ecc-engine", "", "corrects the errors of"),
    ("nand-ecc-engine", "", "corrects the errors of"),
    ("qcom,ice", "", "is the crypto engine of"),
    ("qcom,bcm-voters", "", "votes for"),
    ("firmware", "", "is the firmware of"),
    ("secure-monitor", "", "is the firmware of"),
];
/// A driver that needs another device with no word of that in the tree.
const IMPLIED: [(&str, &str); 3] =
    [("qcom,rpmh-rsc", "qcom,cmd-db"), ("qcom,rpm-proc", "qcom,smem"), ("qcom,smd", "qcom,smem")];

/// Each supplier's device, and what it does for `device`.
pub fn of<'t>(device: Node<'t>, all: impl Iterator<Item = Node<'t>>) -> Vec<(Node<'t>, String)> {
    let mut found = Vec::from_iter(device.parent().map(|parent| (parent, "is the bus of".into())));
    add_named(device, &mut found);
    if let Some((_, needed)) = IMPLIED.iter().find(|(own, _)| device.compatibles().any(|it| it == *own)) {
        found.extend(
            all.filter(|node| node.compatibles().any(|it| it == *needed)).map(|node| (node, "serves".into())),
        );
    }
    let enabled = found.into_iter().filter(|(node, _)| node.is_enabled());
    enabled.filter_map(|(node, role)| Some((device_of(node)?, role))).collect()
}

/// A pin group or a regulator belongs to the device above it. The root is none.
pub fn device_of(node: Node) -> Option<Node> {
    node.lineage().find(|node| node.has("compatible") && node.parent().is_some())
}

fn add_named<'t>(node: Node<'t>, found: &mut Vec<(Node<'t>, String)>) {
    for property in node.properties() {
        let (suppliers, role) = named_by(node, property);
        found.extend(suppliers.into_iter().map(|supplier| (supplier, role.clone())));
    }
    // Those without a `compatible` are parts of this device.
    for part in node.children().filter(|child| !child.has("compatible") && child.is_enabled()) {
        add_named(part, found);
    }
}

fn named_by<'t>(node: Node<'t>, property: &str) -> (Vec<Node<'t>>, String) {
    let list = |cells: &str| {
        let count = format!("#{cells}-cells");
        listed(node, property, 0, &|supplier| supplier.cell(&count).unwrap_or(0))
    };
    let is_gpio = ["gpio", "gpios"].contains(&property.rsplit('-').next().unwrap_or_default());
    if let Some((_, cells, role)) = LISTS.iter().find(|(name, ..)| *name == property) {
        return (list(cells), (*role).into());
    }
    match (property, property.strip_suffix("-supply")) {
        (_, Some(rail)) => (list(""), format!("feeds {rail} of")),
        _ if is_gpio && !node.has("gpio-hog") && !property.ends_with("nr-gpios") => {
            (list("gpio"), format!("has the {property} of"))
        }
        _ if property.strip_prefix("pinctrl-").is_some_and(|state| state.parse::<u8>().is_ok()) => {
            (list(""), "sets the pins of".into())
        }
        ("iommu-map", _) => (listed(node, property, 1, &|_| 2), "is the IOMMU of".into()),
        ("msi-map", _) => (listed(node, property, 1, &|_| 2), "takes the interrupts of".into()),
        ("interrupts", _) => (Vec::from_iter(interrupt_parent(node)), "takes the interrupts of".into()),
        ("interrupt-map", _) => {
            let width = |node: Node| {
                ["#address-cells", "#interrupt-cells"]
                    .iter()
                    .filter_map(|it| node.cell(it))
                    .fold(0, u32::saturating_add)
            };
            (listed(node, property, width(node), &width), "takes the interrupts of".into())
        }
        _ => Default::default(),
    }
}

/// Of a property whose entries have `before` cells, a phandle, and as many as `after` says of its node.
fn listed<'t>(node: Node<'t>, property: &str, before: u32, after: &dyn Fn(Node) -> u32) -> Vec<Node<'t>> {
    let (mut cells, mut found) = (node.cells(property), Vec::new());
    while let Some(phandle) = cells.nth(before as usize) {
        // A phandle of 0 is an entry that is left out.
        if let Some(supplier) = node.referred(phandle) {
            cells.by_ref().take(after(supplier) as usize).for_each(drop);
            found.push(supplier);
        }
    }
    found
}

fn interrupt_parent<'t>(node: Node<'t>) -> Option<Node<'t>> {
    let next = |node: &Node<'t>| node.cell("interrupt-parent").map_or(node.parent(), |it| node.referred(it));
    // A damaged tree may lead in a circle.
    std::iter::successors(next(&node), next).take(64).find(|node| node.has("#interrupt-cells"))
}
