# shellcheck shell=bash
# Finds a Rust toolchain, and builds static programs with it.

# Recipe. Debian's current Rust and the libraries that the host lacks for it. It is unpacked, not
# installed, because it conflicts with the rustc and rustup packages.
toolchain() {
    say "Fetching Debian's Rust toolchain"
    quietly private_apt "$(uname -m)" apt-get -o Dir::State::status=/var/lib/dpkg/status -o "Dir::Cache::archives=$PWD" \
        install --download-only --reinstall --no-install-recommends \
        rustc-web cargo-web rust-web-src rust-web-clippy rustfmt-web libstd-rust-web-dev 'libstd-rust-web-1.*'
    unpack_downloads
}

use_debian_rust() {
    local usr
    usr=$(suite=${host_suite:?} cached toolchain)/usr || exit
    export PATH=$usr/bin:$PATH CARGO=$usr/bin/cargo RUSTC=$usr/bin/rustc
    LD_LIBRARY_PATH=$usr/lib:$usr/lib/$(uname -m)-linux-gnu${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    export LD_LIBRARY_PATH
}

# Leaves a cargo on the PATH that can build this package: the user's own, if it is new enough.
use_rust() {
    local needed found
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    found=$(cargo --version 2>/dev/null | cut -d' ' -f2) || true
    printf '%s\n' "$needed" "$found" | sort -CV && return
    is_debian || die "install Rust $needed or later, with rustup"
    use_debian_rust
}

has_std_source() { [[ -d $(rustc --print sysroot)/lib/rustlib/src/rust/library ]]; }
has_std_for() { [[ -d $(rustc --print target-libdir --target "$1") ]]; }

# Succeeds if the standard library can be built from source, changing toolchain where that helps.
use_std_source() {
    has_std_source || { is_debian && use_debian_rust; }
}

# cargo_with_std COMMAND ARG...: cargo, for a target whose standard library Debian does not package.
# Debian has no libunwind for musl either, so that library gets no backtrace code.
cargo_with_std() {
    RUSTC_BOOTSTRAP=1 cargo "$1" -Zbuild-std=std,panic_abort -Zbuild-std-features=backtrace-trace-only "${@:2}"
}

# Recipe. musl ARCH: the C library. Nothing unwinds, so a linker script stands in for libunwind.
musl() {
    packages "$1" musl-dev
    ln -s usr/lib/*-linux-musl* lib
    printf 'PROVIDE(_Unwind_%s = abort);\n' Backtrace GetIP VRS_Get >lib/libunwind.a
}

linker_for() {
    case $1 in
        "$(uname -m)") echo cc ;;
        armv7) echo arm-linux-gnueabihf-gcc ;;
        *) echo "$1-linux-gnu-gcc" ;;
    esac
}

# rust_target ARCH gnu|musl
rust_target() {
    case $1 in
        armv7) echo "armv7-unknown-linux-$2eabihf" ;;
        riscv64) echo "riscv64gc-unknown-linux-$2" ;;
        *) echo "$1-unknown-linux-$2" ;;
    esac
}

# build_init ARCH PROGRAM CARGO-ARG...: a static build with musl, or with glibc where there is none to be had.
build_init() (
    local arch=$1 program=$2 target cargo=cargo libc
    target=$(rust_target "$arch" musl)
    # Nothing unwinds, and panic messages need no path of this machine.
    local flags=(-Ctarget-feature=+crt-static -Cforce-unwind-tables=no)
    flags+=("--remap-path-prefix=$HOME=" "--remap-path-prefix=$cache=")
    if has_std_for "$target"; then
        : # The target brings its own C library.
    elif is_debian && use_std_source; then
        libc=$(cached musl "$arch")/lib
        flags+=(-Clink-self-contained=no "-Lnative=$libc" "-Clink-arg=-B$libc")
        cargo=cargo_with_std
    else
        say "Linking $program with glibc, about 1 MiB more; for a small one: rustup target add $target"
        target=$(rust_target "$arch" gnu)
        has_std_for "$target" || cargo=cargo_with_std
    fi
    build_with "$cargo" "$target" init "$program" "${@:3}"
)

# build_fast ARCH PROGRAM: a static build with glibc, whose allocator and string code are quicker.
# shellcheck disable=SC2030 # build_with runs in this subshell
build_fast() (
    local target cargo=cargo flags=(-Ctarget-feature=+crt-static)
    target=$(rust_target "$1" gnu)
    if ! has_std_for "$target"; then
        use_std_source || die "no standard library for $1; run: rustup target add $target"
        cargo=cargo_with_std
        flags+=(-Cpanic=abort)
    fi
    build_with "$cargo" "$target" release "$2"
)

# build_with CARGO TARGET PROFILE NAME CARGO-ARG...: builds with the caller's `flags`, and puts the
# program in $dist by a rename, as a test may be reading the previous one. NAME is the
# program's, with any suffix after a dash.
build_with() {
    local arch=${2%%-*} program=${4%%-*}
    arch=${arch%gc}
    local out=${dist:?}/$arch built=target/static/$2/$3/$program
    # shellcheck disable=SC2031 # the caller's subshell is ours too
    local all_flags=("${flags[@]}" "-Clinker=$(linker_for "$arch")")
    mkdir -p "$out" target
    [[ ${CARGO_TERM_QUIET-} ]] || say "Building $4 for $arch"
    (
        flock 9
        CARGO_ENCODED_RUSTFLAGS=$(IFS=$'\x1f' && echo "${all_flags[*]}") \
            quietly "$1" build --locked --target-dir target/static --target "$2" --profile "$3" --bin "$program" "${@:5}"
        cmp -s "$built" "$out/$4" || { cp "$built" "$out/.$4" && mv "$out/.$4" "$out/$4"; }
    ) 9>target/dist.lock
    [[ ${CARGO_TERM_QUIET-} ]] || say "$out/$4: $(($(stat -c %s "$out/$4") / 1024)) KiB"
}
