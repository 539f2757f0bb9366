#!/usr/bin/env bash
# Replay the Dockerfile in a clean Debian root, and work in it as the image's plain user.
# shellcheck source=tests/deploy/common.sh
source "$(dirname "$0")/common.sh"

if [ "${1:-}" != inside ]; then
  needs debootstrap chroot python3 openssl
  new_scratch
  # For python:3.11-slim: Debian 12 with its own Python 3.11, and a `python` and `pip` in /usr/local.
  debootstrap --variant=minbase --include=python3-venv,ca-certificates bookworm "$scratch/root" &>"$scratch/root.log"
  chroot "$scratch/root" python3 -m venv /usr/local
  [ -z "${PIP_CERT:-}" ] || install -D -m 644 "$PIP_CERT" "$scratch/root$PIP_CERT"
  python3 "$root/tests/deploy/replay.py" "$scratch/root" >"$scratch/build.log"
  shut_in "$0" inside
  exit
fi

cd "$scratch"
mount -t proc none root/proc
mount -t tmpfs none root/dev/shm
mount -t sysfs -o ro none root/sys
ip link add eth0 up type veth peer name other
ip link set other up
ip address add 10.77.0.1/24 dev eth0
printf '127.0.0.1 localhost\n10.77.0.1 %s\n' "$(hostname)" >root/etc/hosts
token=$(openssl rand -hex 32)
image() { root/enter env RAY_AUTH_TOKEN="$token" "$@"; }

[ "$(root/enter id -u)" = 1000 ] || fail "the image's user is not 1000"
root/enter | grep -q "^Usage: ggt-lab" || fail "the default command shows no help"
root/enter ggt-lab run /home/lab/protocols/ward-screen.yaml --out demo &>demo.log
echo "As user 1000, the demo ends $(grep -o '"status": "[a-z]*"' root/data/demo/result.json)"

# As KubeRay does it: a head with a dashboard and no CPU, a worker, and the job's entry point through `ray job submit`.
# shellcheck disable=SC2016
image sh -c 'ray start --head --block --num-cpus=0 --node-ip-address=$(hostname -i) --disable-usage-stats \
  --object-store-memory=1000000000' &>head.log &
within 90 grep -q "Ray runtime started" head.log
image ray start --block --address=10.77.0.1:6379 --num-cpus=2 --object-store-memory=1000000000 \
  --dashboard-agent-listen-port=0 --min-worker-port=20000 --max-worker-port=20999 &>worker.log &
within 90 grep -q "Ray runtime started" worker.log
within 30 image wget -q -O- http://127.0.0.1:52365/api/local_raylet_healthz
entrypoint=$(sed -n '/entrypoint:/,/shutdownAfter/{/^    /p}' "$root/deploy/rayjob.yaml" | xargs)
image sh -c "ray job submit --address http://127.0.0.1:8265 -- $entrypoint" &>job.log
image ggt-lab simulate /home/lab/protocols/figures/threshold-waterfall.yaml --in-process --out local &>local.log
cmp root/data/{local,threshold-waterfall}/results.csv
echo "rayjob.yaml's entry point, as a Ray job on a head and a worker, equals a local run"
