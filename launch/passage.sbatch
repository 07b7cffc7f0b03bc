#!/bin/bash
# One passage on two nodes. Usage: sbatch passage.sbatch MODEL [FLAGS...], with hydra on PATH.
#SBATCH --job-name=passage
#SBATCH --nodes=2
#SBATCH --ntasks=32
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00

# --mpi=pmi2 suits MPICH and the mpich wheel; Open MPI needs --mpi=pmix.
srun --mpi=pmi2 --cpus-per-task="$SLURM_CPUS_PER_TASK" hydra passage "$@" --out "results-$SLURM_JOB_ID"
