# What the checks of deploy/ share.
# shellcheck shell=bash
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export root

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# needs PROGRAM...
needs() {
  ((EUID == 0)) || fail "this makes namespaces, so run it as root"
  for program in unshare ip "$@"; do
    command -v "$program" >/dev/null || fail "$program is not on the PATH; docs/running/clusters.md says what to install"
  done
}

# Sets `scratch` to a new folder, which stays only if the check fails.
new_scratch() {
  scratch=$(mktemp -d /var/tmp/ggt-check.XXXXXX)
  export scratch
  chmod 755 "$scratch"
  trap 'if (($?)); then echo "The logs are in $scratch" >&2; else rm -rf --one-file-system "$scratch"; fi' EXIT
}

# shut_in COMMAND...: with no network but what it makes itself. All its processes and mounts end with it.
shut_in() {
  unshare --net --mount --pid --fork --kill-child --mount-proc bash -c 'ip link set lo up && "$@"; exit' - "$@"
}

# within SECONDS COMMAND...: until it succeeds.
within() {
  local deadline=$((SECONDS + $1))
  until "${@:2}" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || fail "waited $1 s for: ${*:2}"
    sleep 1
  done
}
