# shellcheck shell=bash
# Turns the root in this directory into a sysroot that has it deployed in each of $STATEROOTS.
# The last of them is the default entry. The arguments are options of the commit.

rm -rf ./dev/* ./var/*
mkdir -p boot sysroot
ln -s sysroot/ostree ostree
mv etc usr/etc
echo 1 >usr/version
mkdir ../commit
mv ./* ../commit

ostree admin init-fs --modern .
ostree --repo=ostree/repo commit --fsync=no --consume --branch=os "$@" ../commit
for stateroot in $STATEROOTS; do
    ostree admin os-init --sysroot=. "$stateroot"
    ostree admin deploy --sysroot=. --os="$stateroot" --karg=root=LABEL=sysroot --karg=rw os
done
