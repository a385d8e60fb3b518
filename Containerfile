# For hosts that are not Debian. UNTESTED: the scripts have run in a bare Debian 13 chroot, but this
# file has not been built.
#
#   podman build -t slotinit .
#   podman run --rm -it -v .:/slotinit -v slotinit-cache:/root/.cache slotinit scripts/demo
#
# scripts/test needs loop devices too: run it as root, with --privileged -v /dev:/dev.

FROM debian:13
COPY scripts/packages /tmp/packages
RUN apt-get --error-on=any update \
    && cd /tmp/packages \
    && packages=$(cut -d' ' -f1 build demo rollback test cross-aarch64 cross-armv7) \
    && DEBIAN_FRONTEND=noninteractive apt-get -y install --no-install-recommends $packages
WORKDIR /slotinit
