#!/usr/bin/env bash
#SBATCH --job-name=ggt-lab
#SBATCH --nodes=3
#SBATCH --exclusive
#SBATCH --no-kill
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#
#   sbatch deploy/slurm.sh STUDY DIR
#
# Submit it from an environment with ggt-lab that every node can see. If time runs out, submit it again to resume.
# docs/running/clusters.md explains HEAD_INTERFACE, RAY_TMPDIR and START_SECONDS.
set -euo pipefail
study=${1:?give a study file}
out=${2:?give a study folder}
: "${SLURM_JOB_ID:?submit this with sbatch}"

fail() {
  echo "$*" >&2
  exit 1
}
command -v ggt-lab >/dev/null || fail "ggt-lab is not on the PATH; activate its environment, and submit this again."

if ((SLURM_JOB_NUM_NODES == 1)); then
  GGT_LAB_WORKERS=$SLURM_CPUS_PER_TASK exec ggt-lab simulate "$study" --out "$out"
fi

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
PYTHONUSERBASE=$(python -m site --user-base || true)
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off
export PYTHONUSERBASE XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache} # nodes get another HOME below

# Else a node that is told to end waits 30 s, by when Slurm kills it, and its folder stays behind.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0

# Ray's sockets lie some 70 bytes below this, and a socket's path has room for 107. So it does not follow TMPDIR.
export RAY_TMPDIR=${RAY_TMPDIR:-/tmp}
((${#RAY_TMPDIR} <= 24)) || fail "RAY_TMPDIR is too long for Ray's sockets; give 24 characters at most, or unset it."

# A thousand ports for each job, below those that the system hands out, in case another Ray shares a node.
export port=$((20000 + SLURM_JOB_ID % 12 * 1000))

# Runs until it is told to end. Its folder is its own: Ray's default is one for all users, and the first one owns it.
ray_node() {
  folder=$(mktemp -d "$RAY_TMPDIR/ggt.XXXXXX") || exit
  trap 'kill $! 2>/dev/null || true; wait; rm -rf "$folder"' EXIT
  trap 'trap "" TERM; exit 143' TERM # both Slurm and this script send it, and the second would cut the tidying short
  # With no provider named in its home folder, Ray asks cloud metadata addresses where it runs.
  echo "provider: {type: local}" >"$folder/ray_bootstrap_config.yaml"
  # Without a size for the object store, Ray goes by the node's memory, and not by the job's.
  HOME=$folder ray start "$@" --block --temp-dir="$folder" \
    --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus=0 --object-store-memory=1000000000 \
    --node-manager-port=$((port + 1)) --object-manager-port=$((port + 2)) --dashboard-agent-listen-port=$((port + 3)) \
    --min-worker-port=$((port + 10)) --max-worker-port=$((port + 999)) &
  wait $!
}
export -f ray_node

# This script runs on the head. Its own name may stand for 127.0.1.1 or an IPv6 address, so it goes by the address from
# which it would reach another node of the job. Asking the system that sends nothing.
head_address() {
  if [ -n "${HEAD_INTERFACE:-}" ]; then
    python -c '
import psutil, socket, sys
print(next(own.address for own in psutil.net_if_addrs()[sys.argv[1]] if own.family == socket.AF_INET))' "$HEAD_INTERFACE"
  else
    other=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$SLURMD_NODENAME" | sed -n 1p)
    python -c '
import socket, sys
route = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
route.connect((sys.argv[1], 9))
print(route.getsockname()[0])' "$(scontrol show node "$other" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')"
  fi
}
host=$(head_address) || fail "No IPv4 address leads to the other nodes; set HEAD_INTERFACE to one that does, such as ib0."

wait_for_nodes() {
  local count deadline=$((SECONDS + ${START_SECONDS:-300}))
  while ((SECONDS < deadline)); do
    count=$(timeout 30 python -c '
import socket, sys
socket.create_connection(sys.argv[1:], 3).close()
import ray
ray.init(":".join(sys.argv[1:]), log_to_driver=False)
print(sum(node["Alive"] for node in ray.nodes()))' "$host" "$port" 2>/dev/null | tail -n 1) || count=0
    ((count < $1)) || return 0
    kill -0 $! 2>/dev/null || break
    sleep 2
  done
  fail "Only ${count:-0} of $1 Ray nodes started; see Ray's messages above."
}

ray_node --head --node-ip-address="$host" --port="$port" --include-dashboard=false --disable-usage-stats &
head=$!
# The others are told through Slurm: a signal to srun would kill them before they have tidied up.
trap 'scancel --signal=TERM "$SLURM_JOB_ID" || true; kill $head 2>/dev/null || true; wait' EXIT
wait_for_nodes 1

# The others go on when one of them is lost.
others=$((SLURM_JOB_NUM_NODES - 1))
srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  --export=ALL --no-kill --kill-on-bad-exit=0 --wait=0 bash -c "ray_node --address=$host:$port" &
wait_for_nodes "$SLURM_JOB_NUM_NODES"

ggt-lab simulate "$study" --out "$out" --address "$host:$port"
