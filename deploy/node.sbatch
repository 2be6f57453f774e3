#!/usr/bin/env bash
# A run on the cores of one node, which queues itself again until it is finished. With nenkf on the PATH:
#   sbatch deploy/node.sbatch FILE --out STORE [other options of nenkf run]
#SBATCH --job-name=nenkf
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

if [[ " $* " == *" --overwrite "* ]]; then
    echo "With --overwrite, each turn in the queue would start afresh. Delete the store instead." >&2
    exit 2
fi

nenkf run "$@" --workers "$SLURM_CPUS_PER_TASK" &
run=$!

# Slurm sends USR1 a minute or two before the walltime.
trap 'kill -TERM "$run"; wait "$run" || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait "$run"
