//! The hints that the firmware or the boot loader leaves.

use crate::settings::Device;

/// What the firmware or the boot loader says of where it found the kernel.
#[derive(Debug, Default)]
pub struct Firmware {
    /// The Raspberry Pi's `boot-mode`.
    pub boot_mode: Option<u32>,
    /// The Raspberry Pi's `partition`.
    pub partition: Option<u32>,
    /// EFI's `LoaderDevicePartUUID`, in lower case.
    pub loader_partuuid: Option<String>,
    /// A tree can ask for UBI on a flash without a word on the command line.
    pub has_device_tree: bool,
    /// Whether systemd's stub has measured a UKI into PCR 11.
    #[cfg_attr(not(feature = "luks"), expect(dead_code))]
    pub is_measured: bool,
}

/// What a Raspberry Pi's boot mode stands for. Which disk of the kind it was, the firmware does not say.
#[derive(Clone, Copy)]
pub struct Medium {
    /// Reads on from "no".
    pub kind: &'static str,
    /// The start of the kernel's name for such a disk, or a part of its bus path.
    pub mark: &'static str,
    /// What the Raspberry Pi's own kernel calls the one that it boots from.
    pub usual_name: Option<&'static str>,
}

impl Firmware {
    pub fn medium(&self) -> Option<Medium> {
        match self.boot_mode? {
            1 => Some(Medium { kind: "SD card or eMMC", mark: "mmcblk", usual_name: Some("mmcblk0") }),
            4 | 5 => Some(Medium { kind: "USB disk", mark: "/usb", usual_name: None }),
            6 => Some(Medium { kind: "NVMe disk", mark: "nvme", usual_name: Some("nvme0n1") }),
            _ => None,
        }
    }

    /// The partition of the boot disk that the kernel came from.
    pub fn boot_partition(&self) -> Option<Device> {
        match (self.partition, &self.loader_partuuid) {
            // Boards before the Pi 4 say 0 for the first.
            (Some(number), _) => Some(Device::Partition { mapping: None, number: number.max(1) }),
            (None, uuid) => uuid.clone().map(|prefix| Device::PartUuid { prefix, offset: 0 }),
        }
    }
}
