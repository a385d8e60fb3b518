//! Real Debian with systemd, as a root for the rig.

use std::path::Path;

use crate::{Arch, Kernel, Tree, host};

/// One root serves every test, since each costs a download and a bootstrap.
const PACKAGES: [&str; 7] = ["systemd", "systemd-sysv", "udev", "dbus", "dmsetup", "cryptsetup-bin", "kmod"];

/// These have no part in a boot's disks, and every process is slow under emulation.
const IDLE_UNITS: &str = "modprobe@.service getty.target systemd-logind.service systemd-modules-load.service \
    systemd-sysctl.service systemd-update-utmp.service systemd-update-utmp-runlevel.service dev-hugepages.mount \
    dev-mqueue.mount sys-kernel-debug.mount sys-kernel-tracing.mount sys-fs-fuse-connections.mount \
    systemd-user-sessions.service proc-sys-fs-binfmt_misc.automount timers.target";
const IDLE_GENERATORS: &str = "systemd-{getty,hibernate-resume,rc-local,run,system-update,sysv}-generator";
const IDLE_RULES: &str =
    "60-{autosuspend,drm,evdev,fido-id,input-id,sensor,serial}.rules 7?-*.rules 8?-net-*.rules";
const COLDPLUG_DISKS_ONLY: &str = "\
[Service]
ExecStart=
ExecStart=udevadm trigger --action=add --subsystem-match=block
";
const PROBE_UNIT: &str = "\
[Service]
ExecStart=/usr/local/sbin/probe
";

impl Tree {
    /// With the probe as a service, which reports once the boot has finished.
    pub fn debian() -> Self {
        Self::debian_with(Arch::X86_64, &[])
    }

    /// With lvm2 and OSTree as well.
    pub fn debian_with_storage_tools() -> Self {
        Self::debian_with(Arch::X86_64, &["lvm2", "ostree", "ostree-boot"])
    }

    pub fn debian_with(arch: Arch, packages: &[&str]) -> Self {
        Self::stock_debian(arch, packages).without_idle_work()
    }

    pub fn debian_13_with(packages: &[&str]) -> Self {
        Self::stock_debian_13(packages).without_idle_work()
    }

    pub fn stock_debian_13(packages: &[&str]) -> Self {
        Self::with_probe_service(
            &host::debian_13(Arch::X86_64, &[&PACKAGES, packages].concat()),
            Arch::X86_64,
        )
    }

    /// With OSTree, and dracut for the benchmark.
    pub fn debian_testing() -> Self {
        let archive =
            host::debian_testing(&[&PACKAGES[..], &["ostree", "ostree-boot", "dracut-core"]].concat());
        Self::with_probe_service(&archive, Arch::X86_64)
    }

    fn without_idle_work(self) -> Self {
        self.file("/etc/systemd/system/systemd-udev-trigger.service.d/disks.conf", COLDPLUG_DISKS_ONLY)
            .with(&format!("for unit in {IDLE_UNITS}; do ln -s /dev/null etc/systemd/system/$unit; done"))
            .with(&format!("cd lib/systemd/system-generators; rm -f {IDLE_GENERATORS}"))
            .with(&format!("cd lib/udev/rules.d; rm -f {IDLE_RULES}"))
    }

    /// With every unit that Debian starts.
    pub fn stock_debian(arch: Arch, packages: &[&str]) -> Self {
        Self::with_probe_service(&host::debian(arch, &[&PACKAGES, packages].concat()), arch)
    }

    fn with_probe_service(archive: &Path, arch: Arch) -> Self {
        Self::empty()
            .with(&format!("tar -xpf '{}' --numeric-owner", archive.display()))
            .copy(&host::program("probe", arch), "/usr/local/sbin/probe")
            .file("/etc/systemd/system/probe.service", PROBE_UNIT)
            .file("/etc/hostname", "device\n")
            .file("/etc/machine-id", "")
            .with(
                "mkdir -p persistent data etc/systemd/system/multi-user.target.wants
                 ln -s ../probe.service etc/systemd/system/multi-user.target.wants/
                 ln -sf /usr/lib/systemd/system/multi-user.target etc/systemd/system/default.target
                 if [ -e usr/share/systemd/tmp.mount ]; then
                     cp usr/share/systemd/tmp.mount etc/systemd/system/
                     mkdir -p etc/systemd/system/local-fs.target.wants
                     ln -s ../tmp.mount etc/systemd/system/local-fs.target.wants/
                 fi
                 rm -f var/lib/dbus/machine-id",
            )
    }

    /// Adds the files of these packages, and not of their dependencies.
    pub fn with_packages(self, arch: Arch, names: &[&str]) -> Self {
        let files = host::packages(arch, names);
        self.with(&format!("tar -cC {files:?} . | tar -x --keep-directory-symlink --no-same-owner"))
    }

    /// Adds these modules, separated by spaces, with all that they need.
    pub fn with_modules(self, kernel: Kernel, names: &str) -> Self {
        let (source, modules) = (host::kernel(kernel), kernel.modules());
        let release = modules.file_name().unwrap().display();
        self.with(&format!(
            "mkdir -p lib/modules/{release}
             modprobe -C /dev/null -d {source:?} -S {release} --show-depends -a {names} |
                 sed -n 's|^insmod .*/{release}/\\([^ ]*\\).*|\\1|p' | sort -u |
                 tar -cC {modules:?} -T - modules.order modules.builtin modules.builtin.modinfo |
                 tar -xC lib/modules/{release}
             depmod -b . {release}"
        ))
    }
}
