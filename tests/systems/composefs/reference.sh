# shellcheck shell=sh
# Usage: reference CONFIG
# Has ostree-prepare-root put this boot's root together again, from the same disk and command line, and
# prints the mount table. It writes to its own /, so it gets one in /run/stage. Run it in a new namespace.

mkdir -p /run/stage
mount -t tmpfs tmpfs /run/stage
cd /run/stage || exit
for directory in usr lib64 dev proc; do
    mkdir $directory
    mount --bind /$directory $directory
done
mkdir -p run etc/ostree reference
echo "$1" >etc/ostree/prepare-root.conf
mount -t ext4 /dev/vda reference
chroot . /usr/lib/ostree/ostree-prepare-root /reference
# What the units of its generator do.
mount --bind reference/sysroot/boot reference/boot
mount --bind reference/sysroot/ostree/deploy/main/var reference/var
cp -a run/ostree-booted /run/theirs
readlink run/systemd/volatile-root >/run/their-disk || true
cat /proc/self/mountinfo
