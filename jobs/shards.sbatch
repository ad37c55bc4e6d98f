#!/bin/bash
# A scan as a Slurm array, for when 'scanner submit' does not fit your site. Send it with:
#   array=$(sbatch --parsable jobs/shards.sbatch)
#   sbatch --dependency=afterany:"$array" --wrap 'scanner merge results/plane.h5'
# If tiles are missing, send both again: each task computes only what it lacks.
#SBATCH --job-name=scanner
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --mem=4G
#SBATCH --time=1:00:00
#SBATCH --requeue
##SBATCH --gres=gpu:1
set -euo pipefail

# Load your modules or activate your environment here.

# The count stays 16 even when only part of the array is sent again.
exec scanner scan "${JOB:-jobs/reference-plane.toml}" -o "${OUTPUT:-results/plane.h5}" \
    --shard "$SLURM_ARRAY_TASK_ID/16"
