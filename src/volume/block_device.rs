//! A whole disk before anything is read of it, and whose word on its partitions counts.

use std::rc::Rc;

use crate::error::Result;
use crate::format::reader::Reader;
use crate::format::table::{Partition, Table};

/// An MBR's extended partition is one to the kernel, of no more than this.
const STUB_SIZE: u64 = 4096;

/// As the kernel announces it, or an image that stands for one.
pub struct BlockDevice {
    /// `vda`, `mmcblk0`, `ubi0`.
    pub name: String,
    /// Its place under /sys: `/devices/pci0000:00/0000:00:03.0/virtio0/block/vda`.
    pub bus_path: String,
    /// Its other paths, such as those in /dev/disk/by-id.
    pub links: Vec<String>,
    pub sector_size: u32,
    pub reader: Reader,
    /// What a UBI device has in place of bytes and partitions.
    #[cfg(feature = "ubi")]
    pub flash_volumes: Vec<FlashVolume>,
    pub kernel: Rc<dyn KernelView>,
}

#[cfg(feature = "ubi")]
pub struct FlashVolume {
    pub number: u32,
    pub name: String,
    pub reader: Reader,
}

/// What the kernel has made of a disk. By default that is unknown.
pub trait KernelView {
    /// As Rust names it.
    fn architecture(&self) -> Option<&str> {
        None
    }

    /// The major and minor number of the device at a path.
    fn number_of(&self, _path: &str) -> Option<(u32, u32)> {
        None
    }

    fn partition_numbers(&self) -> Option<Vec<u32>> {
        None
    }

    fn partition(&self, _number: u32) -> Option<Partition> {
        None
    }
}

#[cfg(any(test, feature = "ctl"))]
pub struct NoKernel;
#[cfg(any(test, feature = "ctl"))]
impl KernelView for NoKernel {}

/// The kernel puts a `p` between a name that ends in a digit and a partition's number.
pub fn partition_prefix(disk: &str) -> String {
    format!("{disk}{}", if disk.ends_with(|c: char| c.is_ascii_digit()) { "p" } else { "" })
}

impl BlockDevice {
    pub fn new(
        name: &str,
        bus_path: String,
        sector_size: u32,
        reader: Reader,
        kernel: Rc<dyn KernelView>,
    ) -> Self {
        Self {
            name: name.into(),
            bus_path,
            links: Vec::new(),
            sector_size,
            reader,
            #[cfg(feature = "ubi")]
            flash_volumes: Vec::new(),
            kernel,
        }
    }

    /// The table on the disk, unless the kernel goes by another: one that we cannot read, or that
    /// the command line has, if `is_on_cmdline`.
    pub(super) fn table(&self, is_on_cmdline: bool) -> Result<Option<Table>> {
        let (name, own) = (&self.name, Table::read(&self.reader, self.sector_size));
        let numbers = self.kernel.partition_numbers().unwrap_or_default();
        match own {
            _ if numbers.is_empty() && is_on_cmdline => {
                log::warn!(
                    "{name}: the kernel has ignored blkdevparts=: build it with CONFIG_CMDLINE_PARTITION"
                );
                own
            }
            _ if numbers.is_empty() => own,
            Err(_) if !is_on_cmdline => own,
            Ok(Some(mut table)) if !is_on_cmdline && self.agrees_with(&table, &numbers) => {
                let is_new = |number: &u32| table.partitions.iter().all(|known| known.number != *number);
                let mut more = self.kernels_partitions(numbers.into_iter().filter(is_new).collect());
                table.partitions.append(&mut more);
                Ok(Some(table))
            }
            _ => {
                if let (Ok(Some(table)), false) = (own, is_on_cmdline) {
                    log::warn!(
                        "{name}: the kernel has other partitions than the {}; using the kernel's",
                        table.scheme()
                    );
                }
                Ok(Some(Table::of_kernel(self.kernels_partitions(numbers))))
            }
        }
    }

    /// One partition tells. Each of the others is compared when it is used.
    fn agrees_with(&self, table: &Table, numbers: &[u32]) -> bool {
        let shared = table.partitions.iter().find(|own| numbers.contains(&own.number));
        shared.is_some_and(|own| self.kernel.partition(own.number).is_some_and(|its| its.start == own.start))
    }

    fn kernels_partitions(&self, numbers: Vec<u32>) -> Vec<Partition> {
        let in_order =
            (1..=numbers.iter().copied().max().unwrap_or(0)).filter(|number| numbers.contains(number));
        in_order.filter_map(|number| self.kernel.partition(number)).filter(|it| it.size > STUB_SIZE).collect()
    }
}
