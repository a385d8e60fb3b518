# shellcheck shell=bash
# Debian packages: installed on the host, or only unpacked. All come from the host's own apt sources.

is_debian_12() { grep -qsx VERSION_CODENAME=bookworm /etc/os-release; }

# install_packages LIST...: installs what is missing from the named files of scripts/packages.
# A line there holds a package and, if it has one, a program by which to know it elsewhere.
install_packages() {
    local package program missing=() sudo=()
    while read -r package program; do
        if is_debian_12; then
            [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
        elif [[ $program ]] && ! command -v "$program" >/dev/null; then
            missing+=("$program")
        fi
    done < <(cd scripts/packages && cat "$@")
    ((${#missing[@]})) || return 0
    is_debian_12 || die "install these tools, then try again: ${missing[*]}"

    ((EUID == 0)) || sudo=(sudo)
    say "Installing${sudo[*]:+ with sudo}: ${missing[*]}"
    "${sudo[@]}" apt-get -qq update >&2
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -o DPkg::Lock::Timeout=300 install --no-install-recommends "${missing[@]}" >&2
}

debian_arch() {
    case $1 in
        x86_64) echo amd64 ;;
        aarch64) echo arm64 ;;
        armv7) echo armhf ;;
        riscv64) echo riscv64 ;;
        *) die "unknown architecture $1: choose x86_64, aarch64, armv7 or riscv64" ;;
    esac
}

# private_apt ARCH COMMAND...: runs apt-get or apt-cache with package lists of our own, which needs
# no root and leaves the host's architectures alone. Lists are renewed hourly, as versions rotate.
# With $suite set, the packages are that suite's, from the mirror that serves the host its own.
private_apt() {
    local arch state options
    is_debian_12 || die "kernels and roots come from Debian 12's apt sources: run this in a Debian 12 container"
    arch=$(debian_arch "$1")
    # Debian 12 has no RISC-V.
    [[ $1 != riscv64 ]] || local suite=${suite:-trixie}
    state=${cache:?}/apt-$arch${suite:+-$suite}
    options=(-qq -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state" -o Dir::State::status=/dev/null
        -o "APT::Architecture=$arch" -o "APT::Architectures=$arch" -o Debug::NoLocking=1
        -o "APT::Sandbox::User=$(id -un)")
    [[ -z ${suite-} ]] || options+=(-o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=-)
    mkdir -p "$state/lists/partial" "$state/archives/partial"
    (
        flock 9
        [[ $(find "$state" -maxdepth 1 -name updated -mmin -60) ]] && exit
        [[ -z ${suite-} ]] || sources_of_suite >"$state/sources.list"
        apt-get "${options[@]}" update >&2
        touch "$state/updated"
    ) 9>"$state/lock"
    "$2" "${options[@]}" ${suite:+-t "$suite"} "${@:3}"
}

debian_mirror() {
    # shellcheck disable=SC2016 # apt expands this
    suite='' private_apt "$(uname -m)" apt-get indextargets --format '$(REPO_URI)' \
        'Origin: Debian' 'Release: bookworm' 'Created-By: Packages' | sed -n 1p
}

# Backports need their release beside them.
sources_of_suite() {
    local mirror name
    mirror=$(debian_mirror)
    for name in "${suite%-backports}" "$suite"; do
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $name main"
    done | uniq
}

unpack_downloads() {
    local package
    for package in ./*.deb; do
        dpkg-deb -x "$package" .
        rm "$package"
    done
}

# Recipe. packages ARCH PACKAGE...: their files, without their dependencies.
packages() {
    say "Fetching ${*:2:4}${6:+ and more} for $1"
    private_apt "$1" apt-get download "${@:2}"
    unpack_downloads
}

# Recipe. programs ARCH PACKAGE...: their files, with those of the libraries that they depend on.
programs() {
    local plan libraries
    plan=$(private_apt "$1" apt-get --simulate --no-install-recommends install "${@:2}")
    mapfile -t libraries < <(awk '$1 == "Inst" && $2 ~ /^z?lib/ { print $2 }' <<<"$plan")
    packages "$@" "${libraries[@]}"
}

# Recipe. kernel ARCH META-PACKAGE: `image`, which QEMU starts quickest, `vmlinuz` and `modules`.
kernel() {
    local parts release offset
    release=$(private_apt "$1" apt-cache depends "$2" | sed -n 's/^ *Depends: linux-image-//p')
    # Later kernels come in several packages.
    mapfile -t parts < <(private_apt "$1" apt-cache depends "linux-image-$release" |
        awk '$1 == "Depends:" && $2 ~ /^linux-(base|binary|modules)-[0-9]/ { print $2 }')
    packages "$1" "linux-image-$release" "${parts[@]}"
    [[ -d lib ]] || ln -s usr/lib lib
    depmod -b . "$release"
    ln -s "lib/modules/$release" modules
    if [[ -f modules/vmlinuz ]]; then ln -s modules/vmlinuz .; else ln -s boot/vmlinu?-"$release" vmlinuz; fi
    if [[ $1 == x86_64 ]]; then
        # Decompressing is slow under emulation. The boot header says where the payload starts.
        offset=$((($(od -An -tu1 -j497 -N1 vmlinuz) + 1) * 512 + $(od -An -tu4 -j584 -N4 vmlinuz)))
        dd if=vmlinuz of=payload bs=1M iflag=skip_bytes,count_bytes status=none \
            skip="$offset" count=$(($(od -An -tu4 -j588 -N4 vmlinuz) - 4))
        if zstd -tq --format=zstd payload 2>/dev/null; then zstd -dc payload; else xz -dc payload; fi >image
        rm payload
    else
        ln -s vmlinuz image
    fi
}

# Recipe. debian ARCH PACKAGE...: `root.tar`, a minimal Debian with those packages.
# Another architecture's packages are only unpacked, since their scripts cannot run here.
debian() {
    local variant=essential include=("${@:2}") mode=()
    local private=usr/lib/$1-linux-gnu/systemd conf=etc/ld.so.conf.d/systemd.conf
    # How the host reaches its mirror, and whether that is a snapshot with old dates.
    local inherited='proxy|check-valid-until'
    say "Making a Debian root for $1 with ${*:2}"
    # fakechroot does not follow a program's RUNPATH, by which systemd finds its own libraries.
    ((EUID == 0)) || mode=(--mode=fakechroot --customize-hook="rm \"\$1/$conf\""
        --setup-hook="cd \"\$1\" && mkdir -p $private ${conf%/*} && echo /$private >$conf")
    [[ ${suite-} ]] || mode+=(--hook-dir=/usr/share/mmdebstrap/hooks/merged-usr)
    if [[ $1 != "$(uname -m)" ]]; then
        variant=extract
        include+=(base-files base-passwd bash coreutils dash findutils grep libc-bin mawk sed util-linux)
    fi
    # shellcheck disable=SC2016 # apt expands these
    private_apt "$1" apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' \
        'Origin: Debian' 'Created-By: Packages' 'Component: main' |
        awk '$3 !~ /backports/' | sort -u >sources.list
    mmdebstrap "${mode[@]}" --variant="$variant" --architectures="$(debian_arch "$1")" \
        --include="${include[*]}" --skip=check/qemu --aptopt=<(apt-config dump Acquire | grep -iE "$inherited") \
        --dpkgopt='path-exclude=/usr/share/'{doc,info,locale,man}'/*' \
        "${suite:-bookworm}" root.tar sources.list >log 2>&1 || { tail -n 20 log && die "cannot make a Debian root: see $PWD/log"; }
}
