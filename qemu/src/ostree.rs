//! Sysroots made by the real `ostree admin`, and their boot entries.

use std::path::PathBuf;

use crate::{Boot, Guest, Image, Mount, Tree, host};

const LIBRARIES: &str = "usr/lib/x86_64-linux-gnu";

#[derive(Clone, Copy)]
pub enum Ostree {
    Debian12,
    /// The only one of Debian's that has composefs.
    Testing,
}

fn files_of_testing() -> PathBuf {
    host::programs_of_testing(&["ostree", "ostree-boot"])
}

fn loader_of_testing() -> String {
    let libraries = files_of_testing().join(LIBRARIES);
    format!("{libraries:?}/ld-linux-x86-64.so.2 --library-path {libraries:?}")
}

impl Ostree {
    /// `script`, with this as its `ostree`.
    pub fn script(self, script: &str) -> String {
        let program = match self {
            Self::Debian12 => "/usr/bin/ostree".into(),
            Self::Testing => format!("{} {:?}/usr/bin/ostree", loader_of_testing(), files_of_testing()),
        };
        format!(
            r#"# With this capability, a deployment would freeze the host's file system for a moment.
            [[ ${{FAKEROOTKEY-}} ]] || powerless='setpriv --bounding-set -sys_admin'
            ostree() {{ ${{powerless-}} {program} "$@"; }}
            # Nothing could remove an immutable directory.
            export OSTREE_SYSROOT_DEBUG=mutable-deployments
            {script}"#
        )
    }

    /// A sysroot with `root` in each of the `stateroots`, and the last as the default.
    pub fn deploy(self, root: Tree, stateroots: &str, commit_options: &str) -> Tree {
        let deploy = include_str!("../ostree/deploy.sh");
        root.with(&self.script(&format!("STATEROOTS='{stateroots}'; set -- {commit_options}\n{deploy}")))
    }
}

impl Tree {
    /// With what a commit needs to be deployed, for boots that bring their own kernel.
    pub fn with_blank_kernel(self) -> Self {
        self.file("/usr/lib/os-release", "ID=probe\n")
            .file("/usr/lib/modules/0/vmlinuz", "")
            .file("/usr/lib/modules/0/initramfs.img", "")
    }

    /// Adds Debian testing's `ostree` and `ostree-prepare-root`, with their libraries.
    pub fn with_ostree_of_testing(self) -> Self {
        let (files, loader) = (files_of_testing(), loader_of_testing());
        self.with(&format!(
            "mkdir -p lib64 {LIBRARIES}; cp {files:?}/{LIBRARIES}/ld-linux* lib64/
             for program in usr/bin/ostree usr/lib/ostree/ostree-prepare-root; do
                 install -D {files:?}/$program $program
                 {loader} --list {files:?}/$program | awk '/=>/ {{ print $3 }}' | xargs cp -t {LIBRARIES}
             done"
        ))
    }

    /// The command line of a sysroot's default entry.
    pub fn entry_options(&self) -> String {
        self.run("sed -n 's/^options //p' $(ls -vr boot/loader/entries/* | sed -n 1p)")
    }
}

impl Image {
    /// Does a boot loader's work: starts the kernel, initramfs and options of the `place`th entry.
    #[track_caller]
    pub fn boot_entry(&self, place: usize, more_options: &str) -> Guest {
        self.run("rm -rf boot; debugfs -R 'rdump /boot .' $IMAGE");
        let entry = self.run(&format!("cat $(ls -vr boot/loader/entries/* | sed -n {place}p)"));
        let field = |key| entry.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        let file = |key| self.path().with_file_name("boot").join(field(key));
        let boot = Boot::new(self, [field("options "), more_options].join(" ")).initramfs(&file("initrd /"));
        boot.kernel_file(&file("linux /")).boots()
    }
}

impl Guest {
    /// Asserts that the `mountinfo` of another's work has at `top` what this boot has at `/`.
    #[track_caller]
    pub fn has_the_mounts_of(&self, mountinfo: &str, top: &str) {
        let table = |mounts: Vec<Mount>, top: &str| {
            let of_root = mounts.iter().filter(|mount| ["ext4", "overlay"].contains(&mount.fstype.as_str()));
            let line = |mount: &Mount| {
                let target = mount.target.strip_prefix(top)?.trim_matches('/');
                // Each names the layers by its own paths, and the first to use an upper one gives it a UUID.
                let is_own = |option: &&str| {
                    (option.contains("dir") && !option.starts_with("redirect")) || *option == "uuid=on"
                };
                let shared = Vec::from_iter(mount.superblock_options.split(',').filter(|it| !is_own(it)));
                let Mount { source, root, fstype, options, .. } = mount;
                Some(format!("/{target} {source}[{root}] {fstype} {options} {}", shared.join(",")))
            };
            let mut lines = Vec::from_iter(of_root.filter_map(line));
            lines.sort();
            lines
        };
        let theirs = mountinfo.lines().filter(|line| line.contains(" - ")).map(Mount::parse).collect();
        assert_eq!(table(self.mounts(), "/"), table(theirs, top));
    }
}
