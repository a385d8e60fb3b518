//! A stand-in for one version of Ghaf: a store of NixOS's shape, with the probe in place of systemd.

use std::path::Path;

use crate::{Image, Initramfs, Kernel, Tree, Verity};

pub struct Release {
    pub revision: &'static str,
    pub store: Image,
    pub verity: Verity,
}

pub fn initramfs() -> Initramfs {
    let modules = vec!["virtio_pci,virtio_blk,efivarfs,erofs,dm-verity,dm-crypt".into()];
    let mut initramfs = Initramfs { kernel: Kernel::PACKED, modules, ..Initramfs::default() };
    initramfs.add_file("/etc/slotinit.conf", include_str!("../../initramfs/ghaf.conf"));
    initramfs
}

impl Release {
    pub fn new(revision: &'static str) -> Self {
        let modules = Kernel::PACKED.modules();
        let store = Tree::probe()
            .program(Path::new("/sbin/lvm"), "/sbin/lvm")
            .file("/bin/ota-update", include_str!("../ghaf/ota-update"))
            .with(&format!(
                "for name in fat/fat fat/vfat nls/nls_cp437 nls/nls_ascii; do
                     xz -dc {modules:?}/kernel/fs/$name.ko.xz >lib/${{name#*/}}.ko
                 done
                 mkdir ../tools; mv * ../tools; mv ../tools .
                 mkdir system-{revision}; ln -s /nix/store/tools/sbin/init system-{revision}/init"
            ))
            .file(&format!("/system-{revision}/prepare-root"), include_str!("../ghaf/prepare-root"))
            .erofs();
        let verity = store.verity("");
        Self { revision, store, verity }
    }

    /// With one byte changed, in a file that the boot must read.
    pub fn corrupted(self) -> Self {
        let offset = self.store.run("grep -abo 'Stands in for NixOS' $IMAGE | cut -d: -f1").parse().unwrap();
        Self { store: self.store.overwritten(offset, b"s"), ..self }
    }

    /// As in the names of its volumes.
    pub fn name(&self) -> String {
        format!("{}_{}", self.revision, &self.verity.hash[..16])
    }

    /// With a boot counter such as `+3`, or none.
    pub fn entry(&self, counter: &str) -> String {
        format!("ghaf-{}{counter}.efi", self.name().replace('_', "-"))
    }

    pub fn cmdline(&self) -> String {
        let Self { revision, verity: Verity { hash, .. }, .. } = self;
        format!(
            "init=/nix/store/system-{revision}/init root=fstab ghaf.revision={revision} \
             systemd.verity_root_options=panic-on-corruption ghaf.storehash={hash}"
        )
    }

    /// A physical volume with this version and an empty slot.
    pub fn pool(&self) -> Image {
        let (store, tree) = (self.store.clone().padded(20), self.verity.tree.clone().padded(1));
        let [root, verity] = ["root", "verity"].map(|role| format!("{role}_{}", self.name()));
        let (no_store, no_tree) = (Image::blank(20), Image::blank(1));
        Image::lvm(
            "pool",
            &[(&root, &store), (&verity, &tree), ("root_empty_0", &no_store), ("verity_empty_0", &no_tree)],
        )
    }

    pub fn esp(&self, initramfs: &Initramfs) -> Image {
        Image::esp(&self.entry(""), &initramfs.uki(self.revision, &self.cmdline()))
    }

    /// Adds the files that `ota-update` installs.
    pub fn add_to(&self, updates: Tree) -> Tree {
        self.add_with(&initramfs().uki(self.revision, &self.cmdline()), updates)
    }

    pub fn add_with(&self, uki: &Image, updates: Tree) -> Tree {
        let files = [("root", &self.store), ("verity", &self.verity.tree), ("uki", uki)];
        files
            .iter()
            .fold(updates, |tree, (name, image)| tree.copy(&image.path(), &format!("{}/{name}", self.name())))
    }
}
