//! A stand-in for one version of Ghaf: a store of NixOS's shape, with the probe in place of systemd.

use std::path::Path;

use serde_json::{Value, json};

use crate::{Guest, Image, Initramfs, Kernel, Text, Tree, Verity};

/// What a real system has mounted by itself, and the updates from the second drive.
const MOUNTS: &str = "for module in fat vfat nls_cp437 nls_ascii; do insmod /lib/$module.ko; done
    mount -t vfat /dev/vda1 /boot; mount -t erofs /dev/vdb /update
    [ ! -d /sys/firmware/efi ] || mount -t efivarfs efivarfs /sys/firmware/efi/efivars";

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
            .with(&format!(
                "for name in fat/fat fat/vfat nls/nls_cp437 nls/nls_ascii; do
                     xz -dc {modules:?}/kernel/fs/$name.ko.xz >lib/${{name#*/}}.ko
                 done
                 mkdir ../tools; mv * ../tools; mv ../tools .
                 mkdir system-{revision}; ln -s /nix/store/tools/sbin/init system-{revision}/init"
            ))
            .file(
                "/tools/stage-2",
                format!("#!/nix/store/tools/bin/sh\nexec /nix/store/system-{revision}/prepare-root"),
            )
            .file(&format!("/system-{revision}/prepare-root"), include_str!("../ghaf/prepare-root"))
            .erofs();
        let verity = store.verity("");
        Self { revision, store, verity }
    }

    /// In its store.
    pub fn offset_of_a_byte_that_is_read(&self) -> String {
        self.store.run("grep -abo 'Stands in for NixOS' $IMAGE | cut -d: -f1")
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

    /// Adds its payload, as Ghaf's build makes one.
    pub fn add_to(&self, updates: Tree) -> Tree {
        self.add_with(&initramfs().uki(self.revision, &self.cmdline()), updates)
    }

    pub fn add_with(&self, uki: &Image, updates: Tree) -> Tree {
        let describe = |image: &Image, file: &str| {
            let pack = if file.ends_with(".zst") { "zstd" } else { "cat" };
            let (source, file) = (image.path(), format!("{}/{file}", self.revision));
            let sum = updates
                .run(&format!("mkdir -p {}; {pack} <{source:?} | tee {file} | sha256sum", self.revision));
            json!({"file": file, "sha256": sum[..64], "unpacked_size": image.size()})
        };
        let manifest = json!({
            "manifest_version": 0, "system": "x86_64-linux", "meta": {},
            "version": self.revision, "root_verity_hash": self.verity.hash,
            "root": describe(&self.store, "root.raw.zst"),
            "verity": describe(&self.verity.tree, "verity.raw.zst"),
            "kernel": describe(uki, "kernel.efi"),
        });
        updates.file(&format!("{}.manifest", self.revision), manifest.to_string())
    }

    /// The arguments of `slotctl image` for it.
    pub fn install(&self) -> String {
        format!("install --manifest /update/{}.manifest", self.revision)
    }
}

/// A tree for the second drive, with the tests' own slotctl and no payload yet.
pub fn updates() -> Tree {
    Tree::empty().slotctl("/update", "/slotctl")
}

impl Guest {
    pub fn mount_for_updates(&self) -> &Self {
        self.run(MOUNTS);
        self
    }

    /// Runs `slotctl image`. With no udev here, lvm must make the device nodes itself.
    pub fn try_image(&self, arguments: &str) -> (u8, Text) {
        self.try_run(&format!("DM_DISABLE_UDEV=1 /update/slotctl image {arguments}"))
    }

    #[track_caller]
    pub fn image(&self, arguments: &str) -> Text {
        let (status, said) = self.try_image(arguments);
        assert_eq!(status, 0, "{arguments}\n{said}");
        said
    }

    #[track_caller]
    pub fn image_refuses(&self, arguments: &str) -> Text {
        let (status, said) = self.try_image(arguments);
        assert_eq!(status, 1, "{arguments}\n{said}");
        said
    }

    /// Such as `1.0 good running, 2.0 on trial 3 next, empty`.
    #[track_caller]
    pub fn slots(&self) -> String {
        let status: Value = serde_json::from_str(&self.image("status --json")).unwrap();
        let describe = |slot: &Value| {
            let texts = [&slot["version"], &slot["state"], &slot["tries_left"]]
                .into_iter()
                .filter(|it| !it.is_null());
            let mut words = Vec::from_iter(texts.map(|it| it.to_string().replace('"', "")));
            words.extend(["running", "next"].into_iter().filter(|mark| slot[mark] == true).map(String::from));
            words.extend((slot["lacks"] != json!([])).then(|| slot["lacks"].to_string()));
            words.join(" ")
        };
        Vec::from_iter(status["slots"].as_array().unwrap().iter().map(describe)).join(", ")
    }
}
