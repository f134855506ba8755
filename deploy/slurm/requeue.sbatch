#!/usr/bin/env bash
# A job that is longer than the time limit. Two minutes before the limit it has the workers save, then goes back in
# the queue. The script must save on SIGTERM and resume by itself, as runElastic does when it is given checkpoints.
# The arguments go to tsrun:
#
#   sbatch requeue.sbatch --nproc-per-node gpu train.ts --checkpoint-dir run1
#
#SBATCH --job-name=tsrun-requeue
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

TSRUN_TOKEN=${TSRUN_TOKEN:-$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')}
export TSRUN_TOKEN

# --exclusive gives the job all of a node's GPUs, but a step gets only those that were asked for.
gpus=()
if [[ ${SLURM_GPUS_ON_NODE:-0} != 0 && -z ${SLURM_GPUS:-}${SLURM_GPUS_PER_NODE:-}${SLURM_GPUS_PER_TASK:-} ]] &&
  [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%b) != *gpu* ]]; then
  gpus=("--gres=gpu:$SLURM_GPUS_ON_NODE")
fi

# One element of a job array has the id of the whole array, which would stand for them all.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}

time_is_up=false
# shellcheck disable=SC2317 # called by the trap
save_and_stop() {
  time_is_up=true
  echo "the time limit is near: saving"
  # Sent to srun itself, SIGTERM would kill the tasks at once.
  scancel --signal=TERM "$job" || true
}
trap save_and_stop USR1

# In the background, because bash runs a trap only between commands or during `wait`.
srun ${gpus[@]+"${gpus[@]}"} --export=ALL --kill-on-bad-exit=0 --wait=0 tsrun --max-restarts 3 --shutdown-timeout 90 "$@" &
step=$!

while :; do
  status=0
  wait "$step" || status=$?
  # The signal interrupts `wait`, too.
  kill -0 "$step" 2>/dev/null || break
done

if ((status != 0)) && $time_is_up; then
  echo "requeueing job $job"
  scontrol requeue "$job"
fi
exit "$status"
