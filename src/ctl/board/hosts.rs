//! The devices of a tree that a boot needs: its storage hosts and its watchdog.

use crate::ctl::read::device_tree::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Mmc,
    Sata,
    Ufs,
    Nand,
    SpiFlash,
    Pcie,
    Usb,
    Virtio,
    Watchdog,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Medium {
    Sd,
    Emmc,
    Nvme,
    Sata,
    Ufs,
    Usb,
    Nand,
    SpiFlash,
    Virtio,
}

/// The usual names of each kind's nodes, and what a `compatible` has among its words where the name is another.
const SIGNS: [(Host, &str, &str); 9] = [
    (
        Host::Mmc,
        "mmc sdhci sdhc usdhc esdhc sdio mshc dwmmc sdmmc emmc mmci mvsdio",
        "mmc sdhci mshc usdhc esdhc sdhi hsmmc sdhost pl180 pl18x",
    ),
    (Host::Sata, "sata ahci", "sata ahci"),
    (Host::Ufs, "ufs ufshc ufshci", "ufshc"),
    (Host::Nand, "nand nand-controller onenand", "nand"),
    (Host::SpiFlash, "", "nor m25p80"),
    (Host::Pcie, "pci pcie", ""),
    (Host::Usb, "usb dwc3 ehci ohci xhci", "dwc2 dwc3 ehci ohci xhci musb"),
    (Host::Virtio, "virtio virtio_mmio", ""),
    (Host::Watchdog, "watchdog wdt wdog", "wdt"),
];
/// With one of these words a device only serves a host, whatever else it is called.
const HELPERS: &str = "phy clk clock pwrseq reset syscon connector regulator ecc card ep partitions";

impl Host {
    pub fn of(node: Node) -> Option<Self> {
        let words = || node.compatibles().flat_map(|compatible| compatible.split([',', '-']));
        let is_among = |list: &str, word: &str| list.split_whitespace().any(|listed| listed == word);
        let is_behind_pci = node.parent().is_some_and(|parent| parent.text("device_type") == Some("pci"));
        if !node.has("compatible")
            || node.parent().is_none()
            || !node.is_enabled()
            || is_behind_pci
            || words().any(|it| is_among(HELPERS, it))
        {
            return None;
        }
        let fits = |(_, names, signs): &&(_, &str, &str)| {
            is_among(names, node.kind()) || words().any(|it| is_among(signs, it))
        };
        let host =
            if node.text("device_type") == Some("pci") { Self::Pcie } else { SIGNS.iter().find(fits)?.0 };
        host.can_serve(node).then_some(host)
    }

    fn can_serve(self, node: Node) -> bool {
        // The child of an SDIO host is its radio.
        let is_radio =
            |child: Node| child.has("compatible") && child.compatibles().all(|it| !it.contains("mmc"));
        match self {
            Self::Mmc => !(node.children().any(is_radio) || (node.has("no-sd") && node.has("no-mmc"))),
            Self::Usb => node.text("dr_mode") != Some("peripheral"),
            _ => true,
        }
    }

    /// A SATA card is rare, and its driver is as large as all of a board's own.
    pub fn is_usual(self, medium: Medium) -> bool {
        (self, medium) != (Self::Pcie, Medium::Sata)
    }

    /// What may be behind `node`, with the modules that no tree names for it.
    pub fn media(self, node: Node) -> Vec<(Medium, &'static str)> {
        match self {
            Self::Mmc => {
                let is_soldered = node.has("non-removable") && node.cell("bus-width") == Some(8);
                let sd = (!is_soldered && !node.has("no-sd")).then_some(Medium::Sd);
                let emmc = (!node.has("cd-gpios") && !node.has("no-mmc")).then_some(Medium::Emmc);
                sd.into_iter().chain(emmc).map(|medium| (medium, "mmc_block")).collect()
            }
            Self::Sata => vec![(Medium::Sata, "sd_mod")],
            Self::Ufs => vec![(Medium::Ufs, "sd_mod governor_simpleondemand")],
            Self::Nand => vec![(Medium::Nand, "ubi ubifs ofpart cmdlinepart mtdblock")],
            Self::SpiFlash => vec![(Medium::SpiFlash, "mtdblock ofpart cmdlinepart")],
            Self::Pcie => {
                let mut media = vec![(Medium::Nvme, "nvme"), (Medium::Sata, "ahci sd_mod")];
                media.push((Medium::Usb, "xhci-pci xhci-pci-renesas usb-storage uas sd_mod"));
                let is_virtual = node.compatibles().any(|it| it == "pci-host-ecam-generic");
                media.extend(is_virtual.then_some((Medium::Virtio, "virtio_pci virtio_blk")));
                media
            }
            Self::Usb => vec![(Medium::Usb, "usb-storage uas sd_mod")],
            Self::Virtio => vec![(Medium::Virtio, "virtio_blk")],
            Self::Watchdog => Vec::new(),
        }
    }
}

impl std::fmt::Display for Medium {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        clap::ValueEnum::to_possible_value(self).map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
