#!/bin/bash
# A passage that may outlast its time limit. Usage: sbatch requeue.sbatch MODEL [FLAGS...], with hydra on PATH.
#SBATCH --job-name=long-passage
#SBATCH --ntasks=32
#SBATCH --time=6:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Five minutes before the limit SLURM signals the ranks, which save their work and exit 75.
# A requeued job keeps its number, and so finds its checkpoint.
srun --mpi=pmi2 --kill-on-bad-exit=0 --wait=60 hydra passage "$@" \
    --checkpoint "checkpoint-$SLURM_JOB_ID" --out "results-$SLURM_JOB_ID"
status=$?

# A job that was cancelled exits 75 too, but is no longer RUNNING.
if ((status == 75)) && [[ $(squeue -h -j "$SLURM_JOB_ID" -o %T) == RUNNING ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
