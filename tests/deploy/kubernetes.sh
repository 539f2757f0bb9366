#!/usr/bin/env bash
# Have a real API server, with KubeRay's definitions, admit the Kubernetes files. No operator or pod runs.
#
#   kubernetes.sh KUBERAY TAG...    # a git clone of KubeRay, and its releases to try
# shellcheck source=tests/deploy/common.sh
source "$(dirname "$0")/common.sh"

if [ "$1" != inside ]; then
  needs etcd kube-apiserver kubectl docker-compose openssl git
  new_scratch
  for tag in "${@:2}"; do
    mkdir "$scratch/$tag"
    git -C "$1" archive "$tag:ray-operator/config/crd/bases" | tar -x -C "$scratch/$tag"
    shut_in "$0" inside "$tag"
  done
  RAY_AUTH_TOKEN=any docker-compose -f "$root/deploy/compose.yaml" --profile server config --quiet
  echo "$(docker-compose version) reads compose.yaml"
  exit
fi

tag=$2
cd "$(mktemp -d "$scratch/server.XXXXXX")"
token=$(openssl rand -hex 16)
echo "$token,admin,1,system:masters" >tokens.csv
openssl genrsa -out accounts.key 2048 2>/dev/null
etcd --data-dir etcd &>etcd.log &
kube-apiserver --etcd-servers=http://127.0.0.1:2379 --bind-address=127.0.0.1 --advertise-address=10.77.0.1 \
  --cert-dir=certificates --token-auth-file=tokens.csv --authorization-mode=RBAC --service-cluster-ip-range=10.78.0.0/24 \
  --service-account-issuer=check --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key \
  &>apiserver.log &
k() {
  HOME=$PWD kubectl --kubeconfig=/dev/null --server=https://127.0.0.1:6443 --token="$token" \
    --certificate-authority=certificates/apiserver.crt "$@"
}
within 90 k get --raw=/readyz
echo "$(kube-apiserver --version), with KubeRay $tag:"
k create --filename="$scratch/$tag" >/dev/null
within 60 k get rayjobs

# The commands at the top of rayjob.yaml.
job=$root/deploy/rayjob.yaml
k apply --validate=strict -f "$root/deploy/volume.yaml"
k apply --validate=strict -f "$job"
k delete -f "$job"
k apply --validate=strict -f "$job"
k get persistentvolumeclaim/ggt-lab-data >/dev/null
field() { k get rayjob/ggt-lab-study --output=jsonpath="{.spec.rayClusterSpec.$1}"; }
[ "$(field authOptions.mode)" = token ] || fail "the token's setting was not kept"

# The definitions check only the shape of a pod's template. As a pod, it meets the server's own rules too.
k create serviceaccount default >/dev/null
k label namespace default pod-security.kubernetes.io/enforce=baseline >/dev/null
for group in headGroupSpec 'workerGroupSpecs[0]'; do
  echo '{"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "ray-"}, "spec": '"$(field "$group.template.spec")}" |
    k create --validate=strict -f -
done
k apply --validate=strict -f "$root/deploy/fetch.yaml"

if sed s/shutdownAfterJobFinishes/shutDownAfterJobFinishes/ "$job" | k apply --validate=strict -f - &>refusal.log; then
  fail "a misspelt key was admitted"
fi
grep -q "unknown field" refusal.log || fail "a misspelt key was refused for another reason"
echo "a misspelt key is refused"
