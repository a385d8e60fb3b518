//! Emulated boards, with Debian's device trees and an initramfs from nothing but `--dtb`.

use std::process::Command;

use crate::{Ab, Image, Initramfs, Kernel, Text, Tree, Vm, host};

const END: &str = "end of the report";

#[derive(Clone, Copy)]
pub struct Board {
    pub kernel: Kernel,
    /// QEMU's options for the machine, whose console is the `-serial chardev:console`. `@` is the disk's file.
    pub machine: &'static str,
    /// Among the kernel's. `None` for the one that QEMU makes.
    pub tree: Option<&'static str>,
    pub console: &'static str,
    pub needs_newest_qemu: bool,
}

impl Board {
    pub const ORANGE_PI_PC: Self = Self {
        kernel: Kernel::Armv7,
        machine: "-M orangepi-pc -serial chardev:console -drive if=sd,format=raw,file=@",
        tree: Some("sun8i-h3-orangepi-pc.dtb"),
        console: "ttyS0",
        needs_newest_qemu: false,
    };

    /// A root whose init prints the status and runs `script`. No board has a port to spare for the probe.
    pub fn root(self, script: &str) -> Tree {
        let init = format!("#!/bin/sh\ncat /run/slotinit/status.json\n{script}\nsync; echo {END}; sleep 999");
        Tree::busybox(self.kernel.arch()).file("/sbin/init", init)
    }

    /// Boots slot b of a verified A/B disk, and gives the console.
    #[track_caller]
    pub fn boots_verified(self, script: &str) -> Text {
        let system = self.root(script).erofs();
        let cmdline = format!("slotinit.slot=b roothash={}", system.append_verity(""));
        let console = self.report(&Ab::of_image(system).disk().padded(64), &cmdline, Initramfs::default());
        console.says(r#""slot":"b","bootname":"B","verified":true,"degraded":[]"#).says(r#""warnings":[]"#);
        console
    }

    /// The console of a boot that reaches the init of [`root`](Self::root).
    #[track_caller]
    pub fn report(self, disk: &Image, cmdline: &str, initramfs: Initramfs) -> Text {
        let tree = self.device_tree(disk);
        let mut initramfs = Initramfs { kernel: self.kernel, modules: Vec::new(), ..initramfs };
        initramfs.arguments.extend(["--dtb".into(), tree.path().into()]);
        let (initramfs, mut qemu) = (initramfs.build(), self.qemu(disk));
        qemu.arg("-kernel").arg(host::kernel(self.kernel).join("image")).arg("-initrd").arg(initramfs.path());
        qemu.args(self.tree.iter().flat_map(|_| ["-dtb".into(), tree.path()]));
        let console = self.console;
        qemu.arg("-append")
            .arg(format!("console={console} loglevel=5 panic=-1 cryptomgr.notests maxcpus=1 {cmdline}"));
        Vm::start(qemu, None, Vec::new(), vec![initramfs, tree]).expect(END).console()
    }

    fn device_tree(self, disk: &Image) -> Image {
        self.tree.map(|name| Image::copy_of(&self.kernel.device_trees().join(name))).unwrap_or_else(|| {
            let tree = Image::blank(0);
            host::output(self.qemu(disk).arg("-M").arg(format!("dumpdtb={}", tree.path().display())));
            tree
        })
    }

    fn qemu(self, disk: &Image) -> Command {
        let system = self.kernel.arch().name().replace("armv7", "arm");
        let installed = || Command::new(format!("qemu-system-{system}"));
        let mut qemu = if self.needs_newest_qemu { host::newest_qemu(&system) } else { installed() };
        qemu.args(["-nodefaults", "-nic", "none", "-display", "none", "-accel", "tcg", "-no-reboot"]);
        qemu.args(["-chardev", "stdio,id=console,signal=off"]);
        qemu.args(
            self.machine.split_whitespace().map(|word| word.replace('@', &disk.path().to_string_lossy())),
        );
        qemu
    }
}
