# shellcheck shell=sh
# Has Debian's ostree-prepare-root put this boot's root together again, from the same disk and
# command line, at /run/reference. Prints the mount table. It must run in a namespace of its own.

mount -t tmpfs tmpfs /run
mkdir /run/ostree /run/reference
# Otherwise it leaves /var to a unit.
touch /run/ostree/initramfs-mount-var
mount -t ext4 /dev/vda /run/reference
/usr/lib/ostree/ostree-prepare-root /run/reference
# Later versions bind /boot from the finished /sysroot, which may be read-only.
umount /run/reference/boot
mount --bind /run/reference/sysroot/boot /run/reference/boot
cat /proc/self/mountinfo
