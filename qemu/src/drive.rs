//! How an image is plugged into the machine.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use crate::Image;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bus {
    Virtio,
    Nvme,
    /// The image's size must be a power of two.
    Sd,
    Scsi,
    Usb,
}

#[derive(Clone)]
pub struct Drive {
    pub(crate) file: PathBuf,
    /// Keeps the file there for as long as the machine may use it.
    _directory: Option<Arc<TempDir>>,
    pub(crate) bus: Bus,
    pub(crate) sector_size: u32,
    /// More for QEMU's `-drive`, each after a comma.
    options: String,
    /// The option that names the image, which a filter moves down.
    file_key: &'static str,
    is_plugged: bool,
}

impl Bus {
    pub(crate) fn modules(self) -> &'static str {
        match self {
            Self::Virtio => "virtio_pci,virtio_blk",
            Self::Nvme => "nvme",
            Self::Sd => "sdhci_pci,mmc_block",
            Self::Scsi => "virtio_pci,virtio_scsi,sd_mod",
            Self::Usb => "xhci_pci,usb_storage,sd_mod",
        }
    }
}

impl From<&Image> for Drive {
    fn from(image: &Image) -> Self {
        Self::new(image, Bus::Virtio)
    }
}

impl Drive {
    pub fn new(image: &Image, bus: Bus) -> Self {
        Self { _directory: Some(image.0.clone()), ..Self::file(&image.path(), bus) }
    }

    pub fn file(path: &Path, bus: Bus) -> Self {
        Self {
            file: path.into(),
            _directory: None,
            bus,
            sector_size: 512,
            options: String::new(),
            file_key: "file.filename",
            is_plugged: true,
        }
    }

    pub fn sector_size(self, sector_size: u32) -> Self {
        Self { sector_size, ..self }
    }

    pub fn read_only(self) -> Self {
        self.option("readonly=on")
    }

    /// Every read fails.
    pub fn unreadable(self) -> Self {
        self.failing(&["event=read_aio", "iotype=read"])
    }

    /// Every read of this sector fails.
    pub fn unreadable_at(self, sector: u64) -> Self {
        self.failing(&["event=read_aio", "iotype=read", &format!("sector={sector}")])
    }

    /// Every write to this sector fails.
    pub fn unwritable_at(self, sector: u64) -> Self {
        self.failing(&["event=write_aio", "iotype=write", &format!("sector={sector}")])
    }

    fn failing(self, rule: &[&str]) -> Self {
        let rule = rule.iter().map(|part| format!(",file.inject-error.0.{part}")).collect::<String>();
        Self { file_key: "file.image.filename", ..self }.option(&format!("file.driver=blkdebug{rule}"))
    }

    /// Records each write and flush in `log`, for a [`WriteLog`](crate::WriteLog).
    pub fn logged(self, log: &Image) -> Self {
        let log = format!("log.filename={},log-super-update-interval=1", log.path().display());
        // The log must see the guest's flushes, but the host's disk need not.
        self.option(&format!(
            "driver=blklogwrites,{log},cache.no-flush=off,file.cache.no-flush=on,log.cache.no-flush=on"
        ))
    }

    /// Adds to QEMU's `-drive`.
    pub fn option(self, option: &str) -> Self {
        Self { options: format!("{},{option}", self.options), ..self }
    }

    /// A SCSI or USB disk that waits for [`Vm::plug`](crate::Vm::plug).
    pub fn unplugged(self) -> Self {
        Self { is_plugged: false, ..self }
    }

    /// QEMU's arguments for the machine's `index`th drive. Its controller is at PCI slot `0x10 + index`.
    pub(crate) fn arguments(&self, index: usize) -> Vec<String> {
        let (file_key, file, options) = (self.file_key, self.file.display(), &self.options);
        let backend =
            format!("if=none,id=drive{index},driver=raw,cache.no-flush=on,{file_key}={file}{options}");
        let controller = match self.bus {
            Bus::Virtio | Bus::Nvme => None,
            Bus::Sd => Some("sdhci-pci"),
            Bus::Scsi => Some("virtio-scsi-pci"),
            Bus::Usb => Some("qemu-xhci"),
        };
        let controller = controller.map(|name| format!("{name},id=host{index},addr={:x}", 0x10 + index));
        let devices = controller.into_iter().chain(self.is_plugged.then(|| self.device(index)));
        // With an SD card, QEMU can sleep through the guest's timer until something else wakes it.
        // Trying each second to connect to a socket that is not there does that.
        let alarm = ["-chardev".into(), format!("socket,id=alarm{index},path={file}.absent,reconnect=1")];
        ["-drive".into(), backend]
            .into_iter()
            .chain(alarm.into_iter().filter(|_| self.bus == Bus::Sd))
            .chain(devices.flat_map(|device| ["-device".into(), device]))
            .collect()
    }

    pub(crate) fn device(&self, index: usize) -> String {
        let sectors = format!("logical_block_size={0},physical_block_size={0}", self.sector_size);
        let device = match self.bus {
            Bus::Virtio => format!("virtio-blk-pci,addr={:x},{sectors}", 0x10 + index),
            Bus::Nvme => format!("nvme,serial={index},addr={:x},{sectors}", 0x10 + index),
            Bus::Sd => "sd-card".into(),
            Bus::Scsi => format!("scsi-hd,bus=host{index}.0,{sectors}"),
            Bus::Usb => format!("usb-storage,bus=host{index}.0,{sectors}"),
        };
        format!("{device},drive=drive{index}")
    }
}
