# shellcheck shell=bash
# Goes before every script that the rig runs on the host, so that a failed step fails the script.

set -Eeuo pipefail
shopt -s inherit_errexit
PATH=$PATH:/usr/sbin:/sbin

# `set -e` overlooks a failure in a `$(...)` that is an argument, and in any `<(...)`.
trap '((BASHPID == $$)) || { echo "failed: $BASH_COMMAND" >&2; kill $$; }' ERR

# debugfs exits with 0 whatever becomes of a request. It tells of a failed edit only on stderr, after its version.
debugfs() {
    local said
    if [[ $1 != -w ]]; then
        command debugfs "$@"
        return
    fi
    { said=$(command debugfs "$@" 2>&1 >&3); } 3>&1
    ! grep -v '^debugfs [0-9]' <<<"$said" >&2
}

