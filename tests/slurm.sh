#!/usr/bin/env bash
# One sweep on a real one-node Slurm that lives in a temporary folder and listens on loopback only.
# Usage, as root: tests/slurm.sh FOLDER_OF_PYTHON
set -euo pipefail
bin=$1
work=$(mktemp -d)
chmod 755 "$work"
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$work"' EXIT
cd "$work"
mkdir state spool

export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=calo
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=9000
PartitionName=cpu Nodes=node Default=YES State=UP
EOF
# The daemons bind to the address of the host's name.
getent ahostsv4 "$(hostname -s)" | grep -q '^127\.' || { echo "The host's name must resolve to loopback."; exit 1; }

(umask 077; head -c 1024 /dev/urandom >munge.key)
munged --foreground --force --key-file=munge.key --socket="$work/munge.socket" \
  --pid-file=munge.pid --seed-file=munge.seed 2>daemons.log &
sleep 1
slurmctld -D 2>>daemons.log &
slurmd -D -N node 2>>daemons.log &
for _ in $(seq 30); do sinfo -h -o %t 2>/dev/null | grep -qx idle && break || sleep 1; done
sinfo -h -o %t | grep -qx idle || { cat daemons.log; exit 1; }

echo "not a checkpoint" >hpc_ckpt_1.ckpt  # Lightning on its own would resume from this.
tiny="model=4x16 model.epochs=2 data.train_sites=400 data.test_sites=40 data=rural"
timeout 600 "$bin/python" -m calo.train -m launcher=slurm hydra.launcher.partition=cpu $tiny seed=0,1,2 hydra.sweep.dir=sweep
"$bin/calo" report sweep
grep -q "Finished runs: 3" sweep/report/index.html
"$bin/python" -m calo.train $tiny seed=0 hydra.run.dir=local >/dev/null 2>&1
cmp local/model/weights.safetensors sweep/*seed-0*/model/weights.safetensors
echo "Three jobs finished under Slurm, and one matches a local run bit for bit."
