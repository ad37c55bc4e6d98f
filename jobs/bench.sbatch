#!/bin/bash
# Times a node's CPU, and its GPU if the job is given one:
#   sbatch jobs/bench.sbatch
#   sbatch --partition=gpu --gres=gpu:1 jobs/bench.sbatch
# Then put the runs side by side:
#   scanner bench --combine results/bench-*/bench.json -o results/bench
#SBATCH --job-name=scanner-bench
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=0:30:00
set -euo pipefail

# Load your modules or activate your environment here.

scanner devices
exec scanner bench -o "results/bench-$SLURM_JOB_ID" --label "$SLURM_JOB_PARTITION" "$@"
