#!/bin/bash
# Build a model on a cluster: activate the environment, then `sbatch scripts/build.slurm build.py`.
#SBATCH --job-name=ddpgd-build
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
set -euo pipefail

# One thread per rank: each rank's BLAS would otherwise start one per core of the node.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Compiled forms go on the shared disk, where all nodes and later jobs find them.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$SLURM_SUBMIT_DIR/.cache}

# A rank that dies ends the job, instead of leaving the others to wait out the time limit.
srun --kill-on-bad-exit=1 python "${@:-build.py}"
