#!/bin/bash
# One case for each number of customers. Usage: sbatch sweep.sbatch configs/tree.toml [FLAGS...], with hydra on PATH.
#SBATCH --job-name=sweep
#SBATCH --array=6,10,16,27
#SBATCH --ntasks=4
#SBATCH --time=30

srun --mpi=pmi2 hydra passage "$@" -c "customers=$SLURM_ARRAY_TASK_ID" --out "results-$SLURM_ARRAY_TASK_ID"
