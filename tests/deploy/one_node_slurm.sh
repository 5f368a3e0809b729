#!/bin/sh
# Starts a SLURM cluster of one node in the current folder, and runs the arguments against it.
# Run it in new network, process and host-name namespaces, which end together with it.
set -eu

ip link set lo up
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
until sinfo --noheader 2> /dev/null | grep -q 'idle '; do sleep 0.2; done
"$@"
