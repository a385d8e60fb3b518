//! Reading what the firmware and the boot loader have left for us.

use super::client::Devices;
use crate::format::bytes::Fields;
use crate::plan::MountFlags;
use crate::sys::mount;
use crate::volume::Firmware;

const RASPBERRY_PI: &str = "/sys/firmware/devicetree/base/chosen/bootloader";
const EFI_VARIABLES: &str = "/sys/firmware/efi/efivars";
const LOADER_PARTUUID: &str = "LoaderDevicePartUUID-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";

pub fn read(devices: &mut Devices) -> Firmware {
    let cell = |name: &str| std::fs::read(format!("{RASPBERRY_PI}/{name}")).ok().map(|bytes| bytes.be32(0));
    Firmware {
        boot_mode: cell("boot-mode"),
        partition: cell("partition"),
        loader_partuuid: loader_partuuid(devices),
        has_device_tree: crate::sys::exists("/sys/firmware/devicetree"),
    }
}

fn loader_partuuid(devices: &mut Devices) -> Option<String> {
    std::fs::metadata(EFI_VARIABLES).ok()?;
    devices.load(&["fs-efivarfs".into()]);
    if let Err(cause) = mount::mount("efivarfs", EFI_VARIABLES, "efivarfs", MountFlags::RDONLY, "") {
        log::info!("the boot loader's disk is unknown without the module efivarfs: {cause}");
        return None;
    }
    let variable = std::fs::read(format!("{EFI_VARIABLES}/{LOADER_PARTUUID}"));
    // The real system mounts it with options of its own.
    let _ = mount::detach(EFI_VARIABLES);
    // Four bytes of attributes, then ASCII as UTF-16.
    let uuid: String =
        variable.ok()?.iter().skip(4).step_by(2).take(36).map(|&byte| char::from(byte)).collect();
    (uuid.len() == 36).then(|| uuid.to_ascii_lowercase())
}
