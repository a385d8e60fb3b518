//! Debian's RAUC: bundles on the host, and the program in a guest.

use crate::{Arch, Guest, Image, Kernel, Text, Tree, host};

const PACKAGES: [&str; 4] = ["rauc", "rauc-service", "dbus-daemon", "libubootenv-tool"];

const MANIFEST: &str = "\
[update]
compatible=my-device
[bundle]
format=verity
[image.rootfs]
filename=rootfs.img
";

/// Signs bundles, and makes roots that trust them.
pub struct Vendor(Tree);

impl Vendor {
    pub fn generate() -> Self {
        Self(Tree::empty().with(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=vendor \
                 -keyout key.pem -out certificate.pem",
        ))
    }

    pub fn bundle(&self, root: &Image) -> Image {
        let keys = self.0.path();
        Tree::empty().copy(&root.path(), "rootfs.img").file("manifest.raucm", MANIFEST).image(&format!(
            "rm $IMAGE
             rauc bundle --key {keys:?}/key.pem --cert {keys:?}/certificate.pem --mksquashfs-args='-comp lz4' . $IMAGE"
        ))
    }

    /// Gives a root our certificate, and the `system.conf` of this directory of `initramfs/`.
    pub fn configure(&self, root: Tree, example: &str) -> Tree {
        root.copy(&self.0.path().join("certificate.pem"), "/etc/rauc/keyring.pem")
            .example(&format!("{example}/system.conf"), "/etc/rauc/system.conf")
    }

    /// The same for a root that lacks RAUC itself.
    pub fn equip(&self, root: Tree, kernel: Kernel, example: &str) -> Tree {
        let modules = kernel.modules();
        self.configure(root.programs(kernel.arch(), "rauc"), example)
            // A bundle is a squashfs on a loop device, under verity.
            .with(&format!(
                "modules={modules:?}; release=${{modules##*/}}; top=${{modules%/lib/modules/*}}
                 modprobe -d $top -S $release -a --show-depends loop squashfs dm-verity |
                     while read -r verb file _; do
                         [[ $verb != insmod ]] || install -D $file lib/modules/${{file#*/lib/modules/}}
                     done
                 depmod -b . $release"
            ))
    }
}

impl Tree {
    /// Adds a file of `initramfs/`, as a user would.
    pub fn example(self, name: &str, path: &str) -> Self {
        self.copy(&host::checkout().join("initramfs").join(name), path)
    }

    /// Adds programs that come with RAUC, and their libraries.
    pub(crate) fn programs(self, arch: Arch, names: &str) -> Self {
        let (script, root) =
            (host::checkout().join("qemu/rauc/add-program"), host::programs(arch, &PACKAGES));
        self.with(&format!("{script:?} {root:?} {names}"))
    }

    /// Has systemd start RAUC's service on demand.
    pub fn with_rauc_service(self) -> Self {
        let root = host::programs(Arch::X86_64, &PACKAGES);
        self.with(&format!(
            "cp {root:?}/lib/systemd/system/rauc.service lib/systemd/system/
             for file in $(cd {root:?} && find . -name 'de.pengutronix.rauc.*'); do install -Dm644 {root:?}/$file $file; done"
        ))
    }
}

impl Guest {
    #[track_caller]
    pub fn install(&self, bundle: &str) -> &Self {
        self.run(&format!("rauc install {bundle}"));
        self
    }

    /// Gives the next boot that succeeds, and the console from the reboot on.
    #[track_caller]
    pub fn reboot_until_up(self) -> (Self, Text) {
        let before = self.console().len();
        let guest = self.reboot().guest();
        let console = Text(guest.console()[before..].into());
        (guest, console)
    }

    /// The gist of `rauc status`: `booted B, next B, A good, B good`.
    #[track_caller]
    pub fn rauc_status(&self) -> String {
        let status: serde_json::Value =
            serde_json::from_str(&self.run("rauc status --output-format=json 2>/dev/null")).unwrap();
        let field = |slot: &serde_json::Value, name: &str| slot[name].as_str().unwrap_or("none").to_owned();
        let slots = status["slots"].as_array().unwrap();
        let slot = |name: &str| slots.iter().find_map(|entry| entry.get(name)).unwrap_or_default();
        let [a, b] = ["rootfs.0", "rootfs.1"].map(slot);
        let booted = [a, b].into_iter().find(|slot| slot["state"] == "booted").unwrap_or_default();
        format!(
            "booted {}, next {}, A {}, B {}",
            field(booted, "bootname"),
            field(slot(&field(&status, "boot_primary")), "bootname"),
            field(a, "boot_status"),
            field(b, "boot_status"),
        )
    }
}
