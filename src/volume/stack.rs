//! A volume, and what it is stacked on.

use std::cell::OnceCell;
use std::rc::Rc;

#[cfg(feature = "ubi")]
use super::block_device::FlashVolume;
use crate::error::{self, Error, Result};
use crate::format::noise;
use crate::format::reader::Reader;
use crate::format::superblock::{self, Kind, Superblock};
use crate::format::table::{Partition, Table};
use crate::plan::{Action, Mapping};

/// Anything that can hold a file system. We can read it before the kernel has a device for it.
pub struct Volume {
    /// Where its device is, or will be.
    pub path: String,
    /// The kernel's name for the disk that it starts on.
    pub disk: String,
    pub reader: Reader,
    pub sector_size: u32,
    pub origin: Origin,
    /// Looked for on disks and inside dm-crypt, and in a partition only as a last resort.
    pub table: Result<Option<Table>>,
    superblock: OnceCell<Result<Option<Superblock>>>,
    #[cfg(feature = "lvm")]
    pub(super) physical: OnceCell<Result<Option<crate::format::lvm::PhysicalVolume>>>,
}

pub enum Origin {
    Disk,
    Partition {
        parent: Rc<Volume>,
        entry: Partition,
    },
    /// An open volume of LUKS or of plain dm-crypt. It is `elastic` if it takes up all of its parent, however large.
    #[cfg_attr(not(feature = "luks"), expect(dead_code))]
    Luks {
        parent: Rc<Volume>,
        uuid: String,
        elastic: bool,
        is_plain: bool,
    },
    /// The mapping is an error for a kind of logical volume that we cannot map.
    #[cfg_attr(not(feature = "lvm"), expect(dead_code))]
    Logical {
        parents: Vec<Rc<Volume>>,
        name: String,
        mapping: Result<Mapping>,
    },
    /// A UBI volume, at its character device or at the block device that is made of that.
    #[cfg_attr(not(feature = "ubi"), expect(dead_code))]
    Flash {
        parent: Rc<Volume>,
        name: String,
    },
}

impl Volume {
    pub(super) fn new(path: String, disk: &str, reader: Reader, sector_size: u32, origin: Origin) -> Self {
        Self {
            path,
            disk: disk.into(),
            reader,
            sector_size,
            origin,
            table: Ok(None),
            superblock: OnceCell::new(),
            #[cfg(feature = "lvm")]
            physical: OnceCell::new(),
        }
    }

    /// UBIFS takes the character device, and all else needs a block device.
    #[cfg(feature = "ubi")]
    pub(super) fn on_flash(parent: &Rc<Self>, FlashVolume { number, name, reader }: &FlashVolume) -> Self {
        let origin = Origin::Flash { parent: parent.clone(), name: name.clone() };
        let mut volume =
            Self::new(format!("{}_{number}", parent.path), &parent.disk, reader.clone(), 512, origin);
        let is_erased = reader.array::<8>(0).is_ok_and(|start| start == [0xff; 8]);
        if !is_erased && !volume.holds(Kind::Ubifs) {
            volume.path = volume.path.replace("/dev/ubi", "/dev/ubiblock");
        }
        volume
    }

    /// Whether it is a UBI volume that holds UBIFS, or nothing yet. It is no block device.
    pub fn is_for_ubifs(&self) -> bool {
        matches!(self.origin, Origin::Flash { .. }) && !self.path.starts_with("/dev/ubiblock")
    }

    /// `vda4`, `osdata_crypt1`.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    pub fn mapping_name(&self) -> Option<&str> {
        self.path.strip_prefix("/dev/mapper/")
    }

    /// `osdata_cryptp1`, as `kpartx -p p` calls a partition inside LUKS.
    pub fn alias(&self) -> Option<String> {
        match &self.origin {
            Origin::Partition { parent, entry } => {
                Some(format!("{}p{}", parent.mapping_name()?, entry.number))
            }
            _ => None,
        }
    }

    pub fn partition(&self) -> Option<&Partition> {
        match &self.origin {
            Origin::Partition { entry, .. } => Some(entry),
            _ => None,
        }
    }

    /// The PARTLABEL, or the name of a logical or UBI volume.
    pub fn label(&self) -> Option<&str> {
        match &self.origin {
            Origin::Partition { entry, .. } => Some(&entry.label),
            Origin::Logical { name, .. } | Origin::Flash { name, .. } => Some(name),
            _ => None,
        }
    }

    pub fn parents(&self) -> &[Rc<Self>] {
        match &self.origin {
            Origin::Disk => &[],
            Origin::Partition { parent, .. } | Origin::Luks { parent, .. } | Origin::Flash { parent, .. } => {
                std::slice::from_ref(parent)
            }
            Origin::Logical { parents, .. } => parents,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        let parents = self.parents();
        matches!(self.origin, Origin::Luks { .. })
            || (!parents.is_empty() && parents.iter().all(|parent| parent.is_encrypted()))
    }

    /// Whether it lies in plain dm-crypt, where a wrong key gives noise and no error.
    pub fn may_be_noise(&self) -> bool {
        match self.origin {
            Origin::Luks { is_plain, .. } => is_plain,
            _ => self.parents().iter().any(|it| it.may_be_noise()),
        }
    }

    /// For damage that was found on it. In plain dm-crypt a wrong option looks the same, and a repair would destroy the data.
    #[cfg_attr(not(any(feature = "luks", feature = "lvm")), expect(dead_code))]
    pub(super) fn suspect_options(&self, damage: Error) -> Error {
        if damage.kind() == error::Kind::Invalid && self.may_be_noise() {
            damage.advice(noise::ADVICE)
        } else {
            damage
        }
    }

    /// Whether it is a partition of a table that lies in another partition.
    pub fn is_nested(&self) -> bool {
        matches!(&self.origin, Origin::Partition { parent, .. } if parent.partition().is_some())
    }

    /// Whether it is such a partition, or is inside one.
    pub fn lies_in_a_nested_table(&self) -> bool {
        self.is_nested() || self.parents().iter().any(|parent| parent.lies_in_a_nested_table())
    }

    /// Fails for a logical volume that we cannot map, whose reader has no bytes.
    pub fn check_mapped(&self) -> Result<()> {
        match &self.origin {
            Origin::Logical { mapping: Err(unmappable), .. } => Err(unmappable.clone()),
            _ => Ok(()),
        }
    }

    /// Read once, when first asked for.
    pub fn superblock(&self) -> Result<Option<&Superblock>> {
        let probed = self.superblock.get_or_init(|| self.probe().map_err(|error| error.about(self.name())));
        probed.as_ref().map(Option::as_ref).map_err(Clone::clone)
    }

    /// Fails where the kernel would say no more than "Invalid argument".
    pub fn check_sector_size(&self) -> Result<()> {
        let (least, sector) = (self.superblock()?.and_then(|found| found.least_read), self.sector_size);
        least.filter(|&least| least < sector.into()).map_or(Ok(()), |least| {
            Err(error!(
                Invalid,
                "the file system on {} is made for sectors of {least} bytes at most, but it has {sector}",
                self.name()
            )
            .advice(format!(
                "make it with -b {sector} (for xfs, -s size={sector}), or give LUKS --sector-size 512"
            )))
        })
    }

    pub fn holds(&self, kind: Kind) -> bool {
        matches!(self.superblock(), Ok(Some(found)) if found.kind == kind)
    }

    fn probe(&self) -> Result<Option<Superblock>> {
        self.check_mapped()?;
        if self.table.as_ref().map_err(Clone::clone)?.as_ref().is_some_and(Table::claims_the_start) {
            return Ok(None);
        }
        let found = superblock::probe(&self.reader);
        // A LUKS2 volume is known by whichever copy of its header is whole.
        #[cfg(feature = "luks")]
        if !matches!(&found, Ok(Some(other)) if other.kind != Kind::Luks)
            && let Ok(header) = crate::format::luks::Header::read(&self.reader)
        {
            return Ok(Some(Superblock::new(Kind::Luks, header.uuid, header.label)));
        }
        match found {
            Ok(found) if self.may_be_noise() && !noise::is_ruled_out(&self.reader, found.as_ref())? => {
                Err(noise::error())
            }
            found => found,
        }
    }

    /// The volumes of its table. Each one's path is `prefix` and its number.
    pub(super) fn partitions(self: &Rc<Self>, prefix: &str) -> Vec<Rc<Self>> {
        let volume = |entry: &Partition| {
            let (path, reader) =
                (format!("{prefix}{}", entry.number), self.reader.slice(entry.start, entry.size));
            let origin = Origin::Partition { parent: self.clone(), entry: entry.clone() };
            Rc::new(Self::new(path, &self.disk, reader, self.sector_size, origin))
        };
        self.table.iter().flatten().flat_map(|table| &table.partitions).map(volume).collect()
    }

    /// What it takes for [`path`](Self::path) to exist.
    pub fn activation(&self) -> Vec<Action> {
        let own = match &self.origin {
            #[cfg(feature = "ubi")]
            Origin::Flash { .. } if !self.is_for_ubifs() => {
                Action::FlashBlockDevice { volume: self.path.replace("/dev/ubiblock", "/dev/ubi") }
            }
            Origin::Disk | Origin::Luks { .. } | Origin::Flash { .. } => return Vec::new(),
            Origin::Partition { parent, entry } => match self.mapping_name() {
                Some(name) => Action::Map(Mapping {
                    name: name.into(),
                    alias: self.alias(),
                    // As kpartx would have it, so that udev knows a partition.
                    uuid: match &parent.origin {
                        Origin::Luks { uuid, .. } => format!("part{}-{uuid}", entry.number),
                        _ => format!("part{}-{}", entry.number, parent.name()),
                    },
                    read_only: false,
                    target: "linear",
                    segments: vec![(self.reader.size(), format!("{} {}", parent.path, entry.start / 512))],
                }),
                None => self.kernel_partition(parent, entry, self.reader.size()),
            },
            Origin::Logical { mapping, .. } => mapping.clone().map_or_else(Action::Refuse, Action::Map),
        };
        self.parents().iter().flat_map(|parent| parent.activation()).chain([own]).collect()
    }

    pub(super) fn kernel_partition(&self, disk: &Self, entry: &Partition, size: u64) -> Action {
        let entry = Partition { size, ..entry.clone() };
        Action::Partition { disk: disk.path.clone(), device: self.path.clone(), entry }
    }

    /// The file system on this volume, which must be whole. `None` where nothing is recognised.
    pub fn file_system(&self) -> Result<Option<&Superblock>> {
        let name = self.name();
        match self.superblock()? {
            Some(found) if !found.kind.is_file_system() => {
                Err(error!(Invalid, "{name} holds {}, not a file system", found.kind.name())
                    .advice("name the volume that holds the file system"))
            }
            Some(Superblock { size: Some(size), .. }) if *size > self.reader.size() => Err(error!(
                Invalid,
                "{name} has {} bytes, but its file system needs {size}",
                self.reader.size()
            )
            .advice("the image is cut short or its partition is too small: write it again")),
            found => Ok(found),
        }
    }
}
