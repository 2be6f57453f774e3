#!/usr/bin/env bash
# A run on the cores of one node, which queues itself again for as long as it makes progress. With nenkf
# on the PATH:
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

store=
previous=
for argument in "$@"; do
    [[ $previous == --out ]] && store=$argument
    [[ $argument == --out=* ]] && store=${argument#--out=}
    previous=$argument
done

# A sum over the names, sizes and times of what shows progress: the runs' statuses, and the checkpoints.
saved_work() {
    (cd -- "$store" && find status work -maxdepth 1 -type f \( -name 'c*' -o -name 'run-*.npz' -o -name 'nature-*.npz' \) \
        -printf '%p %s %T@\n') 2>/dev/null | sort | cksum
}
at_start=$(saved_work)

stop_and_requeue() {
    kill -TERM "$run"
    wait "$run" && exit 0
    if [[ $(saved_work) == "$at_start" ]]; then
        echo "Nothing was saved in this turn, so the job is not queued again. Give it a longer --time." >&2
        exit 1
    fi
    scontrol requeue "$SLURM_JOB_ID"
    exit
}

nenkf run "$@" --workers "$SLURM_CPUS_PER_TASK" &
run=$!

# Slurm sends USR1 a minute or two before the walltime.
trap stop_and_requeue USR1
wait "$run"
