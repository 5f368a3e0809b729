#!/bin/sh
# Starts a SLURM cluster of one node in the current folder, runs the arguments, and waits
# until the queue is empty.
# Run it in new network, process and host-name namespaces, which end together with it.
set -eu

ip link set lo up
# SLURM resolves no name while 127.0.0.1 is the only address.
ip address add 10.77.0.1/32 dev lo
hostname localhost
mkdir state spool
export SLURM_CONF="$PWD/slurm.conf"
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthType=auth/none
CredType=cred/none
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
NodeName=localhost CPUs=64 RealMemory=256000
PartitionName=main Nodes=localhost Default=YES
CONF

slurmctld -D > slurmctld.log 2>&1 &
slurmd -D > slurmd.log 2>&1 &
timeout 30 sh -c 'until sinfo --noheader | grep -q "idle "; do sleep 0.2; done'
"$@"
while squeue --noheader | grep -q .; do sleep 0.2; done
