//! A directory tree, and the file systems that the real tools make of it.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Arch, Image, host};

pub struct Tree(TempDir);

impl Tree {
    pub fn empty() -> Self {
        let tree = Self(host::scratch());
        fs::create_dir(tree.path()).unwrap();
        tree.with("chmod 755 .")
    }

    /// A small root, with the probe as its init and busybox for a test's commands.
    pub fn probe() -> Self {
        Self::probe_for(Arch::X86_64)
    }

    pub fn probe_for(arch: Arch) -> Self {
        Self::busybox(arch).copy(&host::program("probe", arch), "/sbin/init")
    }

    /// The same with no init.
    pub fn busybox(arch: Arch) -> Self {
        let skeleton = "mkdir -p dev proc sys run tmp home persistent data var/log
            printf '' >etc/machine-id
            ln -s busybox bin/sh";
        Self::empty()
            .copy(&host::busybox(arch), "/bin/busybox")
            .file("/etc/group", "root:x:0:\nsystemd-journal:x:999:\n")
            .with(skeleton)
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("tree")
    }

    /// Adds a file and its directories. A script is executable.
    pub fn file(self, path: &str, contents: impl AsRef<[u8]>) -> Self {
        let (path, contents) = (self.make_room_for(path), contents.as_ref());
        fs::write(&path, contents).unwrap();
        let mode = if contents.starts_with(b"#!") { 0o755 } else { 0o644 };
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        self
    }

    /// Adds a file of the host.
    pub fn copy(self, source: &Path, path: &str) -> Self {
        fs::copy(source, self.make_room_for(path)).unwrap();
        self
    }

    /// Adds a program of the host, with the libraries that it needs.
    pub fn program(self, source: &Path, path: &str) -> Self {
        let libraries = format!(
            "needed=$(env -u LD_LIBRARY_PATH ldd {source:?})
             if grep 'not found' <<<$needed; then exit 1; fi
             grep -o '/[^ ]*' <<<$needed | xargs cp --dereference --parents -t ."
        );
        self.copy(source, path).with(&libraries)
    }

    /// Adds the tests' own slotctl, which runs on the host's libraries whatever the guest's are. The guest has
    /// this tree at `top`.
    pub fn slotctl(self, top: &str, path: &str) -> Self {
        let own = Self::empty().program(&host::slotctl(), "/slotctl").with("strip slotctl");
        let home = format!("{top}/opt/slotctl");
        let libraries = format!("{home}/lib/x86_64-linux-gnu:{home}/usr/lib/x86_64-linux-gnu");
        self.with(&format!("mkdir -p opt; cp -r {:?} opt/slotctl", own.path())).file(
            path,
            format!(
                "#!/bin/sh\nexec {home}/lib64/ld-linux* --library-path {libraries} {home}/slotctl \"$@\""
            ),
        )
    }

    /// Adds these programs of the host's /sbin or /bin, to /sbin.
    pub fn tools(self, names: &str) -> Self {
        names.split(' ').fold(self, |tree, name| {
            let source = host::output(&mut host::shell(&format!("command -v {name}")));
            tree.program(Path::new(&source), &format!("/sbin/{name}"))
        })
    }

    /// Runs a script with this tree as `/`, which takes root.
    #[track_caller]
    pub fn run_inside(&self, script: &str) -> String {
        let enter = "mount --rbind /dev dev; mount -t proc proc proc; exec chroot . bash -c \"$0\"";
        let (mut unshare, script) = (Command::new("unshare"), host::strict(script));
        host::output(unshare.args(["--mount", "bash", "-ec", enter, &script]).current_dir(self.path()))
    }

    fn make_room_for(&self, path: &str) -> PathBuf {
        let path = self.path().join(path.trim_start_matches('/'));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        // An absolute symlink there would lead to a file of the host.
        if path.symlink_metadata().is_ok() {
            fs::remove_file(&path).unwrap();
        }
        path
    }

    /// Changes the tree with a script that runs at its top, as root or under fakeroot.
    #[track_caller]
    pub fn with(self, script: &str) -> Self {
        self.run(script);
        self
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        host::output(&mut self.shell(script))
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = host::shell(script);
        if self.0.path().metadata().unwrap().uid() != 0 {
            let (shell, owners) = (command, self.0.path().join("owners"));
            fs::File::options().create(true).append(true).open(&owners).unwrap();
            command = Command::new("fakeroot");
            command.arg("-i").arg(&owners).arg("-s").arg(&owners).arg("bash").args(shell.get_args());
        }
        command.current_dir(self.path());
        command
    }

    /// The file that `script` writes to `$IMAGE`, when run at the top of the tree.
    #[track_caller]
    pub fn image(&self, script: &str) -> Image {
        let image = Image::blank(0);
        host::output(self.shell(script).env("IMAGE", image.path()));
        image
    }

    pub fn erofs(&self) -> Image {
        self.image("mkfs.erofs --quiet $IMAGE .")
    }

    pub fn squashfs(&self) -> Image {
        self.image("mksquashfs . $IMAGE -noappend -quiet -comp lz4")
    }

    pub fn ext4(&self, label: &str, mebibytes: u64) -> Image {
        self.image(&format!("mke2fs -q -t ext4 -b 4096 -L '{label}' -d . $IMAGE {mebibytes}M"))
    }

    pub fn vfat(&self, label: &str, mebibytes: u64) -> Image {
        self.image(&format!(
            "truncate -s {mebibytes}M $IMAGE
             mkfs.vfat -n '{label}' $IMAGE
             shopt -s dotglob nullglob
             for entry in ./*; do mcopy -s -i $IMAGE \"$entry\" ::; done"
        ))
    }
}
