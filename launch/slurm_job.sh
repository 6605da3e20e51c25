#!/usr/bin/env bash
# The batch script that slurm.sh submits. The command comes as arguments, so no shell parses it.
#
#   slurm_job.sh RESTARTS COMMAND ...
set -uo pipefail
: "${SLURM_JOB_ID:?This is a part of launch/slurm.sh. Run that instead.}"
restarts=$1
shift

# The warning before the time limit reaches only the tasks. This shell hears SIGTERM when the job is
# cancelled or preempted: it then waits for the save, and leaves any requeueing to Slurm.
is_ending=false
trap 'is_ending=true' TERM

# The first task to exit must not cut short the others' save, nor leave them waiting for ever.
srun --kill-on-bad-exit=0 --wait=120 "--cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" "$@"
status=$?

if [[ $status -eq 143 ]] && ! $is_ending; then
  if [[ ${SLURM_RESTART_COUNT:-0} -lt $restarts ]]; then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not requeued, after $restarts restarts. Submit the job again to go on." >&2
  fi
fi
exit "$status"
