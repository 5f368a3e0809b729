#!/bin/sh
# Stands in for a container network: containers.sh HOST SCHEDULER WORKER JOB, each a command line.
# Run it in new network, mount, process and host-name namespaces, which end together with it.
set -eu

ip link set lo up
hostname localhost
echo "127.0.0.1 localhost $1" > hosts
mount --bind hosts /etc/hosts

sh -c "$2" &
sh -c "$3" &
sh -ec "$4"
