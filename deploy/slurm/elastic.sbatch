#!/usr/bin/env bash
# A job that starts on as many nodes as Slurm can spare, and goes on when it loses any but the first, down to
# MIN_NODES (default 1). The arguments go to tsrun:
#
#   MIN_NODES=2 sbatch --nodes=2-8 elastic.sbatch --nproc-per-node gpu train.ts --checkpoint-dir run1
#
#SBATCH --job-name=tsrun-elastic
#SBATCH --nodes=1-4
#SBATCH --exclusive
#SBATCH --no-kill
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

# srun exits with the worst code of its tasks, so a node that was lost on the way would fail a job that succeeded.
# The first node, where this script runs too, hosts the server and knows the outcome: it leaves its code in a file.
OUTCOME_FILE=$(mktemp)
export OUTCOME_FILE
trap 'rm -f "$OUTCOME_FILE"' EXIT
# shellcheck disable=SC2016 # expanded on each node
task='trap : INT TERM USR1 USR2
"$@"
code=$?
if ((SLURM_NODEID == 0)) && [[ -f $OUTCOME_FILE ]]; then echo "$code" >"$OUTCOME_FILE"; fi
exit "$code"'

# Given to sbatch, --ntasks-per-node would keep the job at its least number of nodes.
status=0
srun ${gpus[@]+"${gpus[@]}"} --ntasks-per-node=1 --export=ALL --no-kill --kill-on-bad-exit=0 --wait=0 bash -c "$task" task \
  tsrun --nnodes "${MIN_NODES:-1}:$SLURM_JOB_NUM_NODES" --max-restarts 10 "$@" || status=$?
outcome=$(<"$OUTCOME_FILE")
exit "${outcome:-$status}"
