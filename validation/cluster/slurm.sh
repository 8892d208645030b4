#!/usr/bin/env bash
# Runs the manual's batch script under a one-node SLURM of its own, through a time limit and a
# resubmission. It needs root on Debian, and installs SLURM.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
dpkg --status slurmctld slurmd slurm-client munge > /dev/null 2>&1 ||
  { apt-get update -qq && apt-get install -qq --no-install-recommends slurmctld slurmd slurm-client munge; }
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
export PATH=$root/.venv/bin:$PATH SLURM_CONF=$work/slurm.conf
daemons=()
trap 'kill "${daemons[@]}" 2> /dev/null; wait; rm -rf "$work"' EXIT

mungekey --create --keyfile "$work/munge.key"
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
  --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" 2> munge.log &
daemons+=($!)
host=$(hostname -s)
cat > slurm.conf << CONF
ClusterName=pyamd
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
ReturnToService=2
KillWait=10
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
sleep 1
slurmctld -D 2> slurmctld.log &
daemons+=($!)
slurmd -D 2> slurmd.log &
daemons+=($!)
until sinfo -h -o %t 2> /dev/null | grep -q idle; do
  sleep 1
  ((SECONDS < 60)) || { tail ./*.log; exit 1; }
done

# The manual's script, made small: two ranks, a minute, and a goal that takes longer than that.
awk '/^#!\/bin\/bash/ {on = 1} /^```/ {on = 0} on' "$root/docs/how-to/clusters.md" |
  sed 's/ntasks=256/ntasks=2/; s/12:00:00/00:01:00/; s/11\.8h/20/; s/-T 400/-T 700/; s/--events 500/--events 100/' > job.sh
cp "$root/inputs/ag100.lmp" in.system
sbatch job.sh
while [ -n "$(squeue -h)" ]; do sleep 2; done
jobs=$(ls slurm-*.out | wc -l)
python - << PY
import pyamd
run = pyamd.load("run")
print(run, "It took $jobs jobs.", sep="\n")
assert $jobs > 1 and run.summary["status"] == "finished" and run.summary["ranks"] == 2
assert run.events["event"].tolist() == list(range(1, 101))
PY

# With no --wall-time, SLURM itself ends the job at its limit.
sbatch --ntasks=2 --time=1 --wrap "srun --mpi=pmi2 pyamd resume run --events 100000"
while [ -n "$(squeue -h)" ]; do sleep 2; done
grep -h "TIME LIMIT" slurm-*.out
python - << PY
import pyamd
before = pyamd.load("run").summary
after = pyamd.resume("run", events=before["events"] + 3)
print(f"SLURM's limit left it {before['status']} at {before['events']} events, and it went on.")
assert before["events"] > 100 and after.events["event"].is_unique
PY
