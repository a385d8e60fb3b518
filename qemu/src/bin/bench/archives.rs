//! Each contender's initramfs. All hold decompressed modules, under zstd at one level. The floor's is tuned as ours is.

use std::path::PathBuf;

use rig::{Arch, Image, Initramfs, Kernel, Tree, host};

pub const KERNEL: Kernel = Kernel::Recent;

/// The chroot that scripts/bench has made.
pub fn peers() -> PathBuf {
    std::env::var_os("PEERS").expect("start this with scripts/bench").into()
}

/// One of the programs that scripts/bench has built.
pub fn program(name: &str) -> PathBuf {
    host::dist(Arch::X86_64).join(name)
}

pub fn peer(name: &str) -> Image {
    Image::copy_of(&peers().join("archives").join(name))
}

/// `modules` is as for `--module`.
pub fn ours(modules: &str, files: Option<Tree>) -> Image {
    let (modules, arguments) = (vec![modules.into()], vec!["--compress".into(), "zstd".into()]);
    Initramfs { kernel: KERNEL, init: None, modules, files, arguments }.build()
}

/// With the init that has no optional feature.
pub fn least(kernel: Kernel, modules: &str, compression: &str) -> Image {
    let (modules, arguments) = (vec![modules.into()], vec!["--compress".into(), compression.into()]);
    Initramfs { kernel, init: Some(host::least_init()), modules, files: None, arguments }.build()
}

/// With the driver of the disk's controller, and what this boot of it uses.
pub fn ours_for(disk: &Image, cmdline: &str) -> Image {
    let mut arguments = Vec::from_iter(["--compress", "zstd", "--cmdline", cmdline, "--for"].map(Into::into));
    arguments.push(disk.path().into());
    Initramfs { kernel: KERNEL, init: None, modules: vec!["virtio_blk".into()], files: None, arguments }
        .build()
}

/// `modules` are the names of files, in the order of loading.
pub fn floor(modules: &str, files: Tree) -> Image {
    let directory = KERNEL.modules();
    files.copy(&program("floor"), "/init").image(&format!(
        "mkdir dev root
         number=0
         for name in {modules}; do
             xz -dc $(find {directory:?} -name $name.ko.xz) >$number.ko
             number=$((number + 1))
         done
         find . | cpio --quiet -o -H newc | zstd -7 --zstd=mml=7 --no-compress-literals >$IMAGE"
    ))
}
