//! The names that udev would give a disk in /dev/disk/by-path and by-id.

use crate::format::bytes::Fields;
use crate::format::hex;
use crate::sys;

/// Those of every version of udev, without a partition's suffix.
pub fn of(name: &str, directory: &str, bus_path: &str) -> Vec<String> {
    let mut paths = by_path(directory, bus_path);
    if name.starts_with("vd") {
        paths.extend(
            paths.first().filter(|path| path.starts_with("pci-")).map(|path| format!("virtio-{path}")),
        );
    }
    let ids = by_id(name, directory, bus_path).into_iter().map(|id| format!("/dev/disk/by-id/{id}"));
    paths.into_iter().map(|path| format!("/dev/disk/by-path/{path}")).chain(ids).collect()
}

/// A directory on the way to a disk, and its subsystem.
struct Hop<'a> {
    path: String,
    name: &'a str,
    subsystem: String,
}

fn hops(bus_path: &str) -> Vec<Hop<'_>> {
    let mut path = String::from("/sys");
    let hop = |name| {
        path = format!("{path}/{name}");
        let subsystem = sys::link_target(&format!("{path}/subsystem"));
        Hop { path: path.clone(), name, subsystem: subsystem.rsplit('/').next().unwrap_or_default().into() }
    };
    bus_path.split('/').skip(1).map(hop).collect()
}

/// One part for each bus on the way, from the last device of that bus. A part may have two spellings.
fn by_path(directory: &str, bus_path: &str) -> Vec<String> {
    let hops = hops(bus_path);
    let mut paths = vec![String::new()];
    for run in hops.chunk_by(|one, next| one.subsystem == next.subsystem) {
        let (Some(first), Some(Hop { name, subsystem, .. })) = (run.first(), run.last()) else { continue };
        let parts = match subsystem.as_str() {
            "pci" | "platform" | "amba" | "acpi" | "xen" => vec![format!("{subsystem}-{name}")],
            "spi" => vec![format!("cs-{}", name.rsplit('.').next().unwrap_or_default())],
            "nvme" => vec![format!("nvme-{}", sys::attribute(&format!("{directory}/nsid")))],
            "scsi" => scsi_parts(first, name).unwrap_or_default(),
            "usb" => {
                let port = name.split_once('-').unwrap_or_default().1;
                let version = sys::attribute(&format!("{}/version", first.path));
                let major = version.trim_start().split('.').next().unwrap_or_default();
                vec![format!("usb-0:{port}"), format!("usbv{major}-0:{port}")]
            }
            _ => continue,
        };
        paths =
            paths.iter().flat_map(|path| parts.iter().map(move |part| format!("{path}-{part}"))).collect();
    }
    paths.iter().filter_map(|path| path.strip_prefix('-')).map(String::from).collect()
}

/// `address` is `HOST:BUS:TARGET:LUN`.
fn scsi_parts(host: &Hop, address: &str) -> Option<Vec<String>> {
    let (number, rest) = address.split_once(':')?;
    let (controller, _) = host.path.rsplit_once('/')?;
    let (_, name) = controller.rsplit_once('/')?;
    let port = sys::attribute(&format!("/sys/class/ata_port/{name}/port_no"));
    if port.is_empty() {
        // Hosts count from the first of their controller.
        let hosts = sys::names(controller);
        let first = hosts.iter().filter_map(|name| name.strip_prefix("host")?.parse::<u32>().ok()).min()?;
        return Some(vec![format!("scsi-{}:{rest}", number.parse::<u32>().ok()?.checked_sub(first)?)]);
    }
    let place = match rest.rsplit_once(':')?.0.split_once(':')? {
        ("0", target) => target.into(),
        (behind_multiplier, _) => format!("{behind_multiplier}.0"),
    };
    Some(vec![format!("ata-{port}.{place}"), format!("ata-{port}")])
}

fn by_id(name: &str, directory: &str, bus_path: &str) -> Vec<String> {
    let word = |file: &str| one_word(&sys::attribute(&format!("{directory}/{file}")));
    let serial = word("device/serial");
    let ids = match name {
        _ if name.starts_with("vd") => vec![format!("virtio-{}", word("serial"))],
        _ if name.starts_with("mmcblk") => vec![format!("mmc-{}_{serial}", word("device/name"))],
        _ if name.starts_with("dm-") => vec![format!("dm-uuid-{}", word("dm/uuid"))],
        _ if name.starts_with("nvme") => {
            let (drive, namespace) = (format!("nvme-{}_{serial}", word("device/model")), word("nsid"));
            let mut ids = vec![format!("nvme-{}", word("wwid")), format!("{drive}_{namespace}")];
            ids.extend((namespace == "1").then_some(drive));
            ids
        }
        _ if name.starts_with("sd") || name.starts_with("sr") => scsi_ids(directory, bus_path),
        _ => Vec::new(),
    };
    ids.into_iter().filter(|id| !id.ends_with('-')).collect()
}

fn scsi_ids(directory: &str, bus_path: &str) -> Vec<String> {
    let page = |number: &str| std::fs::read(format!("{directory}/device/vpd_pg{number}")).unwrap_or_default();
    let [vendor, model] =
        ["vendor", "model"].map(|file| sys::attribute(&format!("{directory}/device/{file}")));
    let with_maker =
        |text: &[u8]| one_word(&format!("{vendor:8}{model:16}{}", String::from_utf8_lossy(text)));
    let mut ids = Vec::new();

    let hops = hops(bus_path);
    // The last USB directory is the interface, and the one before it the device.
    if let Some(device) = hops.iter().rev().filter(|hop| hop.subsystem == "usb").nth(1) {
        let serial = sys::attribute(&format!("{}/serial", device.path));
        let address = hops.iter().rfind(|hop| hop.subsystem == "scsi").map_or("", |hop| hop.name);
        let unit = address.splitn(3, ':').last().unwrap_or_default();
        ids.push(format!("usb-{}-{unit}", one_word(&format!("{vendor} {model} {serial}"))));
    }
    // ATA's own answer, whose words have their bytes swapped.
    if let Some(identity) = page("89").get(60..) {
        let text = |words: std::ops::Range<usize>| -> String {
            words.flat_map(|word| identity.le16(2 * word).to_be_bytes()).map(char::from).collect()
        };
        ids.push(format!("ata-{}", one_word(&format!("{} {}", text(27..47), text(10..20)))));
    }
    ids.extend(page("80").get(4..).map(|serial| format!("scsi-S{}", with_maker(serial))));

    let designators = page("83");
    let mut rest = designators.get(4..).unwrap_or_default();
    while let [code_set, kind, _, length, more @ ..] = rest
        && let Some((value, later)) = more.split_at_checked((*length).into())
    {
        let text =
            if code_set & 0xf == 1 { hex::encode(value) } else { one_word(&String::from_utf8_lossy(value)) };
        // The higher bits are set for a port's own names.
        match kind & 0x3f {
            0 => ids.push(format!("scsi-0{}", with_maker(value))),
            3 => ids.extend([format!("scsi-3{text}"), format!("wwn-0x{text}")]),
            kind @ (1 | 2) => ids.push(format!("scsi-{kind}{text}")),
            _ => {}
        }
        rest = later;
    }
    ids
}

/// As udev makes a name of any text.
fn one_word(text: &str) -> String {
    let words: Vec<&str> = text.split([' ', '\t', '\n', '\0']).filter(|word| !word.is_empty()).collect();
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "#+-.:=@".contains(c);
    words.join("_").chars().map(|c| if is_allowed(c) { c } else { '_' }).collect()
}
