//! The ways to name a device.

use std::fmt;

use crate::error::{Error, Reason, Result};
use crate::format::{columns, text};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    /// `/dev/vda4`, `/dev/mapper/NAME`, `/dev/disk/by-id/...`, or the kernel's `ubi0:NAME` or `mtd:NAME`.
    Path(String),
    Number {
        major: u32,
        minor: u32,
    },
    PartLabel(String),
    /// The partition `offset` numbers after the one whose PARTUUID starts with `prefix`.
    PartUuid {
        prefix: String,
        offset: i32,
    },
    Uuid(String),
    Label(String),
    /// `/dev/disk/by-slot/NAME`: on the boot disk, the partition with this label, or the LUKS volume
    /// with it in upper case.
    BySlot(String),
    /// A slot.map triplet: a partition of the boot disk, or of the table inside a mapping.
    Partition {
        mapping: Option<String>,
        number: u32,
    },
    /// `gpt-auto`: on the boot disk, the partition whose type says that it is for this.
    Discoverable(Purpose),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Root,
    Usr,
}

impl Purpose {
    pub fn name(self) -> &'static str {
        if self == Self::Root { "root" } else { "usr" }
    }
}

impl Device {
    /// Any form that `root=` takes, or a slot.map triplet.
    pub fn parse(text: &str) -> Result<Self> {
        let device = match (text.strip_prefix("/dev/"), text.split_once('=')) {
            (Some("gpt-auto-root" | "gpt-auto-root-luks"), _) => Some(Self::Discoverable(Purpose::Root)),
            (Some(path), _) => Self::from_path(path),
            (None, _) if text.starts_with("ubi") || text.starts_with("mtd") => Self::from_flash(text),
            (None, Some((tag, value))) => Self::from_tag(tag, text::unquote(value)),
            (None, None) => Self::from_triplet(text).or_else(|| Self::from_number(text)),
        };
        device.ok_or_else(|| not_a_device(text))
    }

    /// The same, or `gpt-auto`.
    pub fn parse_for(purpose: Purpose, text: &str) -> Result<Self> {
        if text == "gpt-auto" { Ok(Self::Discoverable(purpose)) } else { Self::parse(text) }
    }

    /// `::4` or `mapper:NAME:1`.
    pub fn from_triplet(text: &str) -> Option<Self> {
        let (holder, number) = text.rsplit_once(':')?;
        let mapping = match holder.split_once(':')? {
            ("", "") => None,
            ("mapper", name) if !name.is_empty() => Some(name.into()),
            _ => return None,
        };
        Some(Self::Partition { mapping, number: number.parse().ok().filter(|&number| number > 0)? })
    }

    fn from_path(path: &str) -> Option<Self> {
        let parts: Vec<&str> = path.split('/').collect();
        Some(match *parts.as_slice() {
            _ if parts.contains(&"") => return None,
            ["disk", "by-slot", name] => Self::BySlot(name.into()),
            ["disk", "by-id", name] if name.starts_with("dm-name-") => {
                Self::Path(format!("/dev/mapper/{}", name.strip_prefix("dm-name-")?))
            }
            ["disk", "by-id" | "by-path", _] => Self::Path(format!("/dev/{path}")),
            ["disk", "by-path", disk, "by-partnum", number] => {
                Self::Path(format!("/dev/disk/by-path/{disk}{number}"))
            }
            ["disk", directory, name] => {
                Self::from_tag(directory.strip_prefix("by-")?, &columns::unescape(name, "\\x", 2, 16))?
            }
            ["block", number] => Self::from_number(number)?,
            [_] | ["mapper", _] => Self::Path(format!("/dev/{path}")),
            [group, volume] => Self::logical_volume(group, volume),
            _ => return None,
        })
    }

    /// The forms that UBIFS and JFFS2 take, each in its one full spelling.
    fn from_flash(text: &str) -> Option<Self> {
        let (kind, rest) = text.split_at_checked(3)?;
        let (numbers, name) = rest.split_once([':', '!']).unwrap_or((rest, ""));
        let number = |text: &str| text.parse::<u32>().ok();
        Some(Self::Path(match (kind, numbers.split_once('_'), name) {
            ("mtd", None, "") => format!("/dev/mtdblock{}", number(rest)?),
            ("mtd", None, _) if numbers.is_empty() => format!("mtd:{name}"),
            ("ubi", None, "") => format!("/dev/ubi0_{}", number(rest)?),
            ("ubi", None, _) => {
                format!("ubi{}:{name}", if numbers.is_empty() { 0 } else { number(numbers)? })
            }
            ("ubi", Some((device, volume)), "") => format!("/dev/ubi{}_{}", number(device)?, number(volume)?),
            _ => return None,
        }))
    }

    pub fn path(&self) -> Option<&str> {
        if let Self::Path(path) = self { Some(path) } else { None }
    }

    /// Marks `missing` as the error for this device's absence.
    pub fn named_in(&self, missing: Error) -> Error {
        match self.path() {
            Some(path) => missing.because(Reason::NoDevice(path.into())),
            None => missing,
        }
    }

    /// Whether this is the path of the disk with this name, or of any partition or volume that it could have.
    pub fn is_on(&self, disk: &str) -> bool {
        let path = self.path().map(below_dev).unwrap_or_default();
        let is_number = |text: &str| text.parse::<u32>().is_ok();
        match path.replace("ubiblock", "ubi").strip_prefix(disk) {
            None => false,
            Some(rest) if rest.is_empty() || rest.starts_with([':', '_']) => true,
            Some(rest) if disk.ends_with(|c: char| c.is_ascii_digit()) => {
                rest.strip_prefix('p').is_some_and(is_number)
            }
            Some(rest) => is_number(rest),
        }
    }

    /// `/dev/GROUP/VOLUME`, by the name that LVM gives its mapping.
    pub fn logical_volume(group: &str, volume: &str) -> Self {
        Self::Path(format!("/dev/mapper/{}-{}", group.replace('-', "--"), volume.replace('-', "--")))
    }

    fn from_tag(tag: &str, value: &str) -> Option<Self> {
        let uuid = |text: &str| {
            let is_hex = !text.is_empty() && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
            is_hex.then(|| text.to_ascii_lowercase())
        };
        Some(match tag.to_ascii_uppercase().as_str() {
            _ if value.is_empty() => return None,
            "PARTLABEL" => Self::PartLabel(value.into()),
            "LABEL" => Self::Label(value.into()),
            "UUID" => Self::Uuid(uuid(value)?),
            "PARTUUID" => {
                let (prefix, offset) = value.split_once("/PARTNROFF=").unwrap_or((value, "0"));
                Self::PartUuid { prefix: uuid(prefix)?, offset: offset.parse().ok()? }
            }
            _ => return None,
        })
    }

    fn from_number(text: &str) -> Option<Self> {
        if let Some((major, minor)) = text.split_once(':') {
            return Some(Self::Number { major: major.parse().ok()?, minor: minor.parse().ok()? });
        }
        // The kernel's encoding: the minor's high bits lie above the major.
        let number = u32::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok()?;
        Some(Self::Number {
            major: (number >> 8) & 0xfff,
            minor: (number & 0xff) | ((number >> 12) & 0xf_ff00),
        })
    }

    /// Whether this names the mapping `name`, or a partition inside it.
    pub fn is_within(&self, name: &str) -> bool {
        match self {
            Self::Partition { mapping, .. } => mapping.as_deref() == Some(name),
            Self::Path(path) => (path.strip_prefix("/dev/mapper/").and_then(|rest| rest.strip_prefix(name)))
                .map(|rest| rest.strip_prefix('p').filter(|number| !number.is_empty()).unwrap_or(rest))
                .is_some_and(|number| number.chars().all(|c| c.is_ascii_digit())),
            _ => false,
        }
    }
}

pub fn is_on_ubi(path: &str) -> bool {
    below_dev(path).starts_with("ubi")
}

/// `vda` for `/dev/vda`. Any other path stays as it is.
pub fn below_dev(path: &str) -> &str {
    path.strip_prefix("/dev/").unwrap_or(path)
}

fn not_a_device(text: &str) -> Error {
    error!(Invalid, "`{text}` names no device")
        .advice("use /dev/NAME, /dev/VG/LV, /dev/disk/by-id/NAME, MAJOR:MINOR, ubi0:NAME, PARTLABEL=, PARTUUID=, UUID= or LABEL=")
}

/// Reads on from "no" or "more than one".
impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Path(path) => write!(f, "device {path}"),
            Self::Number { major, minor } => write!(f, "device {major}:{minor}"),
            Self::PartLabel(label) => write!(f, "partition labelled {label}"),
            Self::PartUuid { prefix, offset: 0 } => write!(f, "partition with PARTUUID={prefix}"),
            Self::PartUuid { prefix, offset } => {
                write!(f, "partition at PARTUUID={prefix}/PARTNROFF={offset}")
            }
            Self::Uuid(uuid) => write!(f, "volume with UUID={uuid}"),
            Self::Label(label) => write!(f, "volume with LABEL={label}"),
            Self::BySlot(name) => write!(f, "volume labelled {} or {name}", name.to_ascii_uppercase()),
            Self::Discoverable(purpose) => write!(f, "discoverable {} partition", purpose.name()),
            Self::Partition { mapping: None, number } => write!(f, "partition {number}"),
            Self::Partition { mapping: Some(name), number } => write!(f, "partition {number} inside {name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_form() {
        let forms = [
            ("/dev/mmcblk0p2", "device /dev/mmcblk0p2"),
            ("/dev/my-vg/root", "device /dev/mapper/my--vg-root"),
            ("179:2", "device 179:2"),
            ("b302", "device 179:2"),
            ("0x11032c", "device 259:300"),
            ("PARTLABEL=\"a b\"", "partition labelled a b"),
            ("/dev/disk/by-partlabel/a\\x20b", "partition labelled a b"),
            ("PARTUUID=12AB34CD-02", "partition with PARTUUID=12ab34cd-02"),
            ("PARTUUID=12ab/PARTNROFF=-1", "partition at PARTUUID=12ab/PARTNROFF=-1"),
            ("/dev/disk/by-uuid/12AB-34CD", "volume with UUID=12ab-34cd"),
            ("/dev/disk/by-label/a=b", "volume with LABEL=a=b"),
            ("/dev/disk/by-slot/os", "volume labelled OS or os"),
            ("/dev/disk/by-id/dm-name-os", "device /dev/mapper/os"),
            ("/dev/disk/by-path/pci-0-part/by-partnum/2", "device /dev/disk/by-path/pci-0-part2"),
            ("ubi:a=b", "device ubi0:a=b"),
            ("ubi1!root", "device ubi1:root"),
            ("ubi2", "device /dev/ubi0_2"),
            ("ubi1_2", "device /dev/ubi1_2"),
            ("mtd3", "device /dev/mtdblock3"),
            ("mtd:root", "device mtd:root"),
            ("::4", "partition 4"),
            ("mapper:cryptroot:1", "partition 1 inside cryptroot"),
        ];
        for (text, meaning) in forms {
            assert_eq!(Device::parse(text).unwrap().to_string(), meaning);
        }
    }

    #[test]
    fn refuses_the_rest() {
        for text in [
            "",
            "sda1",
            "/dev/",
            "UUID=",
            "UUID=xyz",
            "ID=1",
            "/dev/disk/by-x/x",
            "ubi",
            "ubi0:",
            "ubix:y",
            "mtd1:x",
            "::0",
            "lvm:a:1",
            "8:",
        ] {
            assert_eq!(Device::parse(text), Err(not_a_device(text)));
        }
    }
}
