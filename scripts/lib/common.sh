# shellcheck shell=bash
# Messages and the cache. Every script starts here, in the top directory of the checkout.

set -euo pipefail
shopt -s inherit_errexit
PATH=$PATH:/usr/sbin:/sbin
cache=${SLOTINIT_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/slotinit}
# shellcheck disable=SC2034 # where the scripts leave their programs and packages
dist=${SLOTINIT_DIST:-target/dist}

say() { echo "==> $*" >&2; }

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# quietly COMMAND...: shows nothing of it but, should it fail, the end of what it printed.
quietly() {
    local log status
    log=$(mktemp --tmpdir slotinit-XXXXXX.log)
    # In a condition, `set -e` would be off for all that the command runs.
    set +e
    (set -e; "$@") >"$log" 2>&1
    status=$?
    set -e
    ((status == 0)) || { tail -n 40 "$log" >&2 && die "$1 has failed; all that it printed is in $log"; }
    rm "$log"
}

# Prints the comment at the top of the running script.
usage() { sed -n '2,/^$/s/^# \?//p' "scripts/${0##*/}"; }

# run_recipe DIRECTORY RECIPE ARG...: runs the function there, and stops at its first failure.
# That takes a new shell: under a caller's `if`, `&&` or `||`, no subshell heeds `set -e`.
# The recipe has our functions and environment, and the variables that are named here.
run_recipe() {
    local variables
    printf -v variables '%s=%q ' cache "$cache" dist "$dist" host_suite "${host_suite-}" suite "${suite-}"
    bash -euo pipefail -O inherit_errexit -c "$(declare -f); $variables; cd \"\$1\"; \"\${@:2}\"" "$0" "$@"
}

# cached RECIPE ARG...: prints the directory that the function RECIPE fills when given ARG...
# The recipe runs once, in that directory; a change to its text or arguments makes a new one.
# The directory gets its name only once the recipe has succeeded.
cached() {
    local key entry
    key=$({ declare -f "$1"; echo "$@" ${suite:+"$suite"}; } | sha256sum)
    entry=$cache/$1-${key:0:12}
    mkdir -p "$cache"
    (
        flock 9 || exit
        [[ -d $entry ]] && exit
        rm -rf "$entry.part" && mkdir "$entry.part" && run_recipe "$entry.part" "$@" >&2 && mv "$entry.part" "$entry"
    ) 9>"$entry.lock" || die "cannot make $entry: the recipe \`$1\` has failed"
    echo "$entry"
}
