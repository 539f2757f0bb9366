#!/usr/bin/env bash
# deploy/slurm.sh under a real Slurm: a controller and three nodes, each with its own address, name and /tmp.
#
#   slurm.sh PYTHON    # one that every user can run
# shellcheck source=tests/deploy/common.sh
source "$(dirname "$0")/common.sh"
TRIALS=300 # of a second each, so that three nodes cannot finish them in a job of one minute

if [ "$1" != inside ]; then
  needs munged mungekey slurmctld slurmd sbatch setpriv nsenter
  new_scratch
  "$1" -m venv "$scratch/venv"
  "$scratch/venv/bin/pip" install --quiet -c "$root/constraints.txt" "$root"
  cp -r "$root/tests/deploy/patient" "$scratch/source"
  "$scratch/venv/bin/pip" install --quiet --target "$scratch/plugin" "$scratch/source"
  shut_in "$0" inside
  exit
fi

cd "$scratch"
cp "$root/deploy/slurm.sh" job.sh
export SLURM_CONF=$scratch/slurm.conf
nodes=(node1 node2 node3)

mount -t tmpfs none /run
cp /etc/passwd /etc/group .
for number in 1 2; do
  echo "user$number:x:6100$number:6100$number::$scratch/user$number:/bin/bash" >>passwd
  echo "user$number:x:6100$number:" >>group
  install -d -o "6100$number" -g "6100$number" "user$number" "user$number/$(printf 'long%.0s' {1..25})"
done
mount --bind passwd /etc/passwd
mount --bind group /etc/group

cat >slurm.conf <<END
ClusterName=check
SlurmctldHost=$(hostname -s)(10.77.0.254)
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool/%n
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/%n.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=node[1-3] NodeAddr=10.77.0.[1-3] CPUs=1 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES
END
echo "CgroupPlugin=cgroup/v1" >cgroup.conf # none is used, and the newer plug-in would want systemd
mkdir -p state "${nodes[@]/#/spool/}"

ip link add switch type bridge
ip address add 10.77.0.254/24 dev switch
ip link set switch up
mungekey --create --keyfile=munge.key
munged --foreground --force --key-file=munge.key --socket="$scratch/munge.socket" --pid-file=munge.pid \
  --seed-file=munge.seed &>munge.log &
within 20 test -S munge.socket
slurmctld -D &>slurmctld.log &

for node in "${nodes[@]}"; do
  ip netns add "$node"
  ip link add "$node" master switch up type veth peer name eth0 netns "$node"
  ip -n "$node" address add "10.77.0.${node#node}/24" dev eth0
  ip -n "$node" link set eth0 up
  ip -n "$node" link set lo up
  # As Debian installs it, so that `hostname -i` is of no use. Someone's Ray has been here before.
  printf '127.0.0.1 localhost\n::1 localhost %s\n127.0.1.1 %s\n' "$node" "$node" >"$node.hosts"
  ip netns exec "$node" unshare --mount --uts bash -ec "
    hostname $node; mount --bind $node.hosts /etc/hosts; mount -t tmpfs none /tmp; mount -t tmpfs none /dev/shm
    mkdir -m 700 /tmp/ray; exec slurmd -D -N $node" &>"$node.log" &
done
all_idle() { [ "$(sinfo --noheader --states=idle --format=%D)" = 3 ]; }
within 60 all_idle
echo "$(sinfo --version): ${nodes[*]} are up, at 10.77.0.1 to 10.77.0.3"

as() (
  cd "$1"
  env -i HOME="$PWD" PATH="$scratch/venv/bin:/usr/bin:/bin" SLURM_CONF="$SLURM_CONF" PYTHONPATH="$scratch/plugin" \
    TMPDIR="$(echo "$PWD"/long*)" setpriv --reuid="$1" --regid="$1" --clear-groups "${@:2}"
)
on() { nsenter --target "$(cat "$1.pid")" --mount --uts --net "${@:2}"; }
submit() { job=$(as "$1" sbatch --parsable --cpus-per-task=1 --output="$2.log" "${@:5}" ../job.sh "../$3.yaml" "$4"); }
state() { scontrol show job "$job" | sed -n 's/.*JobState=\([A-Z_]*\).*/\1/p'; }
has_ended() { [[ ! $(state) =~ PENDING|RUNNING|COMPLETING ]]; }
named() { for id in $(ip netns pids "$1"); do ! grep -qsx "$2" "/proc/$id/comm" || echo "$id"; done; }
is_at_work() { [ -n "$(named "$1" 'ray::run_batch.*')" ]; }
is_clean() {
  { ip netns pids "$1" | xargs ps -o comm= -p && on "$1" ls /tmp; } >"$1.left"
  [ "$(cat "$1.left")" = $'slurmd\nray' ]
}
ends_as() {
  within 600 has_ended
  [ "$(state)" = "$1" ] || fail "job $job ended as $(state), and not as $1"
  for node in "${nodes[@]}"; do within 60 is_clean "$node"; done
}

study() {
  echo "{seed: 1, trials: $1, protocol: {samples: 96, prevalence: 0.02, assay: {model: qpcr}, lab: {positives: 2},
         stages: [screen, {custom: patient}, refine]}}"
}
study "$TRIALS" >long.yaml
study 12 >short.yaml
as user1 ggt-lab simulate ../short.yaml --out compiled --in-process &>local.log
as user2 ggt-lab simulate ../short.yaml --out local --in-process &>>local.log
as user1 ggt-lab simulate ../long.yaml --out local --in-process &>>local.log &
local_run=$!

submit user1 first long cluster --time=1
within 90 is_at_work node3
kill -KILL "$(named node3 raylet)"
sleep 10
within 20 is_at_work node2
ends_as TIMEOUT
echo "Job $job: node3's Ray was killed at work, the others went on, and it reached its time limit"

submit user1 second long cluster
ends_as COMPLETED
rest=$(sed -n 's/^Ran \([0-9]*\) new.*/\1/p' user1/second.log)
((0 < rest && rest < TRIALS)) || fail "the second job ran $rest of the $TRIALS trials"
wait "$local_run"
cmp user1/{local,cluster}/results.csv
echo "Job $job: it ran the other $rest of $TRIALS trials, and results.csv equals the local run's"

submit user2 third short cluster --nodes=2 --export=ALL,HEAD_INTERFACE=eth0
ends_as COMPLETED
cmp user2/{local,cluster}/results.csv
submit user2 fourth short alone --nodes=1
ends_as COMPLETED
cmp user2/{local,alone}/results.csv
echo "Jobs $((job - 1)) and $job: a second user's study, on two nodes and on one, equals its local run"

on node2 mount -t tmpfs none "$scratch/plugin"
submit user2 fifth long lacking
ends_as FAILED
grep "patient is not available on node2" user2/fifth.log || fail "the error does not name node2"
echo "Job $job: the node that lacks a plug-in is named. No job left a process, or a file in /tmp."
