#!/bin/sh
# Runs the client and the scheduler, which submit the workers as jobs of their own.
# From the project's root, with dkmeans on the PATH:
#   sbatch deploy/slurm/fit.sbatch /shared/events -o /shared/clusters
#SBATCH --job-name=dkmeans
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60

# exec, so that the signal before the time limit reaches dkmeans and it saves its checkpoint.
exec dkmeans fit --config "${DKMEANS_CONFIG:-configs/slurm.toml}" "$@"
