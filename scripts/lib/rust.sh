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
    usr=$(suite=${host_suite:?} cached toolchain)/usr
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

# cargo_with_std COMMAND ARG...: cargo, with a standard library that has no backtrace code.
cargo_with_std() {
    RUSTC_BOOTSTRAP=1 cargo "$1" -Zbuild-std=std,panic_abort \
        -Zbuild-std-features=optimize_for_size,backtrace-trace-only "${@:2}"
}

# Recipe. musl ARCH: the C library. Nothing unwinds, so a linker script stands in for libunwind.
musl() {
    packages "$1" musl-dev
    ln -s usr/lib/*-linux-musl* lib
    echo 'PROVIDE(_Unwind_Backtrace = abort); PROVIDE(_Unwind_GetIP = abort);' >lib/libunwind.a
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

# add_llvm_options OPTION...: adds those that this compiler's LLVM has to the caller's `flags`.
add_llvm_options() {
    local known option
    known=$(rustc -Cllvm-args=--help-hidden)
    for option; do
        [[ $known != *" --${option%=*}"[=\ ]* ]] || flags+=("-Cllvm-args=-$option")
    done
}

# build_small ARCH PROGRAM CARGO-ARG...: the smallest static build that this machine can make.
# With `without_luks` set, it is a little smaller.
build_small() (
    local arch=$1 program=$2 target cargo=cargo libc
    target=$(rust_target "$arch" musl)
    local flags=(-Ctarget-feature=+crt-static -Crelocation-model=static -Cpasses=loop-vectorize)
    # Unwind tables would be a seventh of the file, and panic messages need no path of this machine.
    flags+=(-Cforce-unwind-tables=no "--remap-path-prefix=$HOME=" "--remap-path-prefix=$cache=")
    if is_debian && use_std_source; then
        libc=$(cached musl "$arch")/lib
        flags+=(-Clink-self-contained=no "-Lnative=$libc" "-Clink-arg=-B$libc")
        # Either would pad the file to a page, and a static musl never applies RELRO.
        flags+=("-Clink-arg=-Wl,-z,noseparate-code,-z,norelro")
        [[ $arch != armv7 ]] || flags+=("-Clink-arg=-Wl,--defsym=_Unwind_VRS_Get=abort")
        # No thread has a name, and the function that would set one brings printf with it.
        flags+=("-Clink-arg=-Wl,--undefined=sched_yield,--defsym=pthread_setname_np=sched_yield")
        # No message uses {:?}, and a panic names its step in place of a line in some library.
        flags+=(-Zfmt-debug=none -Zlocation-detail=none -Zinline-mir=no)
        # Most of these have instructions for SHA-2, so its portable code need not be unrolled.
        [[ $arch != x86_64 ]] || flags+=('--cfg=sha2_backend_soft="compact"')
        # Habits of LLVM's that cost bytes even where it is told to save them.
        add_llvm_options max-store-mem{move,set}=1 disable-machine-{licm,cse,sink} \
            disable-constant-hoisting enable-{,load-}pre=false min-jump-table-entries=12
        # Either of these would slow PBKDF2, but all else hashes only a block or two with SHA-512.
        if [[ ${without_luks-} ]]; then
            add_llvm_options max-store-memcpy=1
            flags+=('--cfg=sha2_512_backend="soft"')
        else
            add_llvm_options max-store-memcpy=2
        fi
        cargo=cargo_with_std
    elif has_std_for "$target"; then
        # The target brings its own C library.
        if has_std_source; then cargo=cargo_with_std; fi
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
