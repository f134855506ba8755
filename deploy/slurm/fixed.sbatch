#!/usr/bin/env bash
# A job of a fixed size, which restarts its workers after a fault. The arguments go to tsrun:
#
#   sbatch --nodes=4 fixed.sbatch --nproc-per-node gpu train.ts --checkpoint-dir run1
#
#SBATCH --job-name=tsrun
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -euo pipefail

TSRUN_TOKEN=${TSRUN_TOKEN:-$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')}
export TSRUN_TOKEN

# --exclusive gives the job all of a node's GPUs, but a step gets only those that were asked for.
gpus=()
if [[ ${SLURM_GPUS_ON_NODE:-0} != 0 && -z ${SLURM_GPUS:-}${SLURM_GPUS_PER_NODE:-}${SLURM_GPUS_PER_TASK:-} ]] &&
  [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%b) != *gpu* ]]; then
  gpus=("--gres=gpu:$SLURM_GPUS_ON_NODE")
fi

# The agents deal with a failure themselves, and print its cause, so Slurm must not kill them at the first exit.
srun ${gpus[@]+"${gpus[@]}"} --export=ALL --kill-on-bad-exit=0 --wait=0 tsrun --max-restarts 3 "$@"
