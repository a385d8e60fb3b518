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
}

impl Firmware {
    /// The partition of the boot disk that the kernel came from.
    pub fn boot_partition(&self) -> Option<Device> {
        match (self.partition, &self.loader_partuuid) {
            // Boards before the Pi 4 say 0 for the first.
            (Some(number), _) => Some(Device::Partition { mapping: None, number: number.max(1) }),
            (None, uuid) => uuid.clone().map(|prefix| Device::PartUuid { prefix, offset: 0 }),
        }
    }
}
