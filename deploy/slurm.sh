#!/usr/bin/env bash
#SBATCH --job-name=ggt-lab
#SBATCH --nodes=3
#SBATCH --exclusive
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#
#   sbatch deploy/slurm.sh STUDY DIR
#
# Submit it from an environment with ggt-lab that every node can see. If time runs out, submit it again to resume.
set -euo pipefail
study=${1:?give a study file}
out=${2:?give a study folder}

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=off

# With no provider named in its home folder, Ray's head asks cloud metadata addresses where it runs.
ray_home=$(mktemp -d)
echo "provider: {type: local}" >"$ray_home/ray_bootstrap_config.yaml"
steps=()
finish() {
  kill "${steps[@]}" 2>/dev/null || true
  wait
  rm -rf "$ray_home"
}
trap finish EXIT

# A thousand ports for each job, below those that the system hands out, in case another Ray shares a node.
port=$((20000 + SLURM_JOB_ID % 12 * 1000))
node=(
  --block --num-cpus="$SLURM_CPUS_PER_TASK"
  --object-store-memory=1000000000 # else Ray goes by the node's memory, and not by the job's
  --node-manager-port=$((port + 1)) --object-manager-port=$((port + 2))
  --min-worker-port=$((port + 10)) --max-worker-port=$((port + 999))
)

# This script runs on the first node, which is the head.
host=$(hostname -i | awk '{print $1}')
PYTHONUSERBASE=$(python -m site --user-base || true)
export PYTHONUSERBASE XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}

wait_for_nodes() {
  local count deadline=$((SECONDS + ${START_SECONDS:-300}))
  while ((SECONDS < deadline)); do
    count=$(timeout 30 python -c '
import sys, ray
ray.init(sys.argv[1], log_to_driver=False)
print(sum(node["Alive"] for node in ray.nodes()))' "$host:$port" 2>/dev/null | tail -n 1) || count=0
    ((count < $1)) || return 0
    kill -0 "${steps[-1]}" 2>/dev/null || break
    sleep 2
  done
  echo "Only ${count:-0} of $1 Ray nodes started; see Ray's messages above." >&2
  return 1
}

HOME=$ray_home ray start --head --node-ip-address="$host" --port="$port" --include-dashboard=false --disable-usage-stats \
  "${node[@]}" &
steps+=($!)
wait_for_nodes 1

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others)); then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    --kill-on-bad-exit=0 ray start --address="$host:$port" "${node[@]}" &
  steps+=($!)
  wait_for_nodes "$SLURM_JOB_NUM_NODES"
fi

ggt-lab simulate "$study" --out "$out" --address "$host:$port"
