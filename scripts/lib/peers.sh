# shellcheck shell=bash
# The initramfs generators that scripts/bench compares us with.

# Recipe. peers CHECKSUM: `root`, a Debian that holds the generators and the kernel's modules, with
# their archives in root/archives. CHECKSUM stands for the files of qemu/peers.
peers() {
    local system kernel release
    ((EUID == 0)) || die "the peers are built in a chroot: run this as root"
    system=$(cached debian x86_64 tiny-initramfs-core initramfs-tools cryptsetup-initramfs dracut-core systemd systemd-sysv zstd)
    kernel=$(cached kernel x86_64 linux-image-6.12-amd64)
    release=$(basename "$(readlink "$kernel/modules")")
    say "Building the peers' archives"
    mkdir -p "root/usr/lib/modules/$release"
    tar -xpf "$system/root.tar" -C root
    cp "$kernel"/boot/config-* root/boot
    cp -r "$OLDPWD/qemu/peers" root
    # Decompressed, as slotctl packs them. With more, the peers would load some that the floor does not.
    (cd "$kernel/modules" && tar -c modules.{builtin,builtin.modinfo,order} kernel/{crypto,lib} \
        kernel/drivers/{block,md} kernel/fs/{erofs,ext4,jbd2,mbcache*}) | tar -xC "root/usr/lib/modules/$release"
    find root/usr/lib/modules -name '*.ko.xz' -exec unxz {} +
    unshare --fork --pid --mount-proc --root=root /peers/build "$release"
}
