#!/usr/bin/env bash
# Runs splice, parrep and akmc on two network namespaces as two hosts, kills a rank, and resumes.
# It needs root on Debian, and installs iproute2.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
command -v ip > /dev/null || { apt-get update -qq && apt-get install -qq iproute2; }
work=$(mktemp -d)
cd "$work"
export PATH=$root/.venv/bin:$PATH
first=pyamd-$$-1 second=pyamd-$$-2
trap 'ip netns delete $first; ip netns delete $second; rm -rf "$work"' EXIT

ip netns add $first
ip netns add $second
ip -n $first link add link0 type veth peer name link0 netns $second
for k in 1 2; do
  ip -n pyamd-$$-$k address add 10.77.0.$k/24 dev link0
  ip -n pyamd-$$-$k link set link0 up
  ip -n pyamd-$$-$k link set lo up
done
sleep 2  # until the link has a carrier
# It stands in for ssh. A host name of its own keeps MPI from taking the two for one node.
cat > remote << REMOTE
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
host=\$1; shift
exec ip netns exec pyamd-$$-\${host##*.} unshare --uts sh -c "hostname host\${host##*.}; \$*"
REMOTE
chmod +x remote
both() {
  ip netns exec $first env FI_PROVIDER=tcp FI_TCP_IFACE=link0 UCX_TLS=tcp,self UCX_NET_DEVICES=link0 \
    mpiexec -launcher ssh -launcher-exec "$work/remote" -localhost 10.77.0.1 \
    -hosts 10.77.0.1,10.77.0.2 -n 2 "$@"
}
received() { ip netns exec $second cat /sys/class/net/link0/statistics/rx_bytes; }
events() { python -c "import json; print(json.load(open('$1/summary.json'))['events'])" 2> /dev/null || echo 0; }

for method in splice parrep akmc; do
  given=("$root/inputs/ag100.lmp" -T 750 --timestep 5fs)
  [ $method = akmc ] && given=("$root/inputs/cuni_vacancy.lmp" -T 800)
  before=$(received)
  both pyamd $method "${given[@]}" --events 1000000 -o $method > $method.log 2>&1 &
  job=$!
  while (($(events $method) < 5)); do
    kill -0 $job || { cat $method.log; exit 1; }
    sleep 1
  done
  for pid in $(ip netns pids $second); do
    if grep -qz '^PMI_RANK=1$' /proc/$pid/environ; then kill -9 "$pid"; fi
  done
  if wait $job; then echo "$method did not notice the loss of a rank"; exit 1; fi
  goal=$(($(events $method) + 10))
  both pyamd resume $method --events $goal > $method.log
  python - << PY
import pyamd
run = pyamd.load("$method")
assert run.summary["status"] == "finished" and run.summary["ranks"] == 2
assert run.events["event"].tolist() == list(range(1, $goal + 1))
assert (sent := $(received) - $before) > 100_000
print(f"$method: {len(run.events)} events, with {sent / 1e6:.1f} MB sent to the second host")
PY
done
