//! Reading what the firmware and the boot loader have left for us.

use super::client::Devices;
use crate::format::bytes::Fields;
use crate::plan::MountFlags;
use crate::sys::{self, mount};
use crate::volume::Firmware;

const RASPBERRY_PI: &str = "/sys/firmware/devicetree/base/chosen/bootloader";
pub const EFI_VARIABLES: &str = "/sys/firmware/efi/efivars";
/// Of the variables that systemd's boot loader and stub set.
const VENDOR: &str = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";

pub fn read(devices: &mut Devices) -> Firmware {
    let cell = |name: &str| std::fs::read(format!("{RASPBERRY_PI}/{name}")).ok().map(|bytes| bytes.be32(0));
    let [partuuid, pcr] =
        efi_variables(devices, ["LoaderDevicePartUUID", "StubPcrKernelImage"]).unwrap_or_default();
    Firmware {
        boot_mode: cell("boot-mode"),
        partition: cell("partition"),
        loader_partuuid: (partuuid.len() == 36).then(|| partuuid.to_ascii_lowercase()),
        has_device_tree: sys::exists("/sys/firmware/devicetree"),
        is_measured: !pcr.is_empty(),
    }
}

/// One that is not set is empty.
fn efi_variables(devices: &mut Devices, names: [&str; 2]) -> Option<[String; 2]> {
    if !sys::exists(EFI_VARIABLES) {
        return None;
    }
    devices.load(&["fs-efivarfs".into()]);
    if let Err(cause) = mount::mount("efivarfs", EFI_VARIABLES, "efivarfs", MountFlags::RDONLY, "") {
        log::info!("the boot loader's disk is unknown without the module efivarfs: {cause}");
        return None;
    }
    let values = names.map(|name| {
        let bytes = std::fs::read(format!("{EFI_VARIABLES}/{name}-{VENDOR}")).unwrap_or_default();
        // Four bytes of attributes, then ASCII as UTF-16.
        bytes.iter().skip(4).step_by(2).take(36).map(|&byte| char::from(byte)).collect()
    });
    // The real system mounts it with options of its own.
    let _ = mount::detach(EFI_VARIABLES);
    Some(values)
}
