#!/usr/bin/env bash
set -euo pipefail
here=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=launch/common.sh
source "$here/common.sh"

usage() {
  cat <<'END'
Usage: launch/slurm.sh --gpus-per-node N [OPTION ...] -- MFJAX_ARGUMENTS

Submits a Slurm job of one mfjax process per GPU, and returns. Five minutes before the time limit
the run saves, and the job goes back into the queue to resume.

  --gpus-per-node N    GPUs, and so processes, on each node
  --nodes N            (default: 1)
  --cpus-per-task N    cores for each process and its loaders (default: 8)
  --time LIMIT         in sbatch's notation, and well over five minutes (default: the partition's)
  --partition NAME
  --account NAME
  --name NAME          the job's name (default: mfjax)
  --sbatch-flag=FLAG   passed to sbatch, such as --mem=0; may be repeated
  --restarts N         how many times the job may requeue itself (default: 20)
  --dry-run            print the command and run nothing

MFJAX names the executable (default: mfjax), which every node must see. The job inherits this
shell's variables and working folder.
END
}

mfjax=${MFJAX:-mfjax} gpus='' nodes=1 cpus=8 name=mfjax restarts=20 flags=()

option() {
  case $1 in
    --gpus-per-node) gpus=$2 ;;
    --nodes) nodes=$2 ;;
    --cpus-per-task) cpus=$2 ;;
    --time | --partition | --account) flags+=("$1=$2") ;;
    --name) name=$2 ;;
    --sbatch-flag) flags+=("$2") ;;
    --restarts) restarts=$2 ;;
    *) refuse "Unknown option $1." ;;
  esac
}

parse '' "$@"
need_value --gpus-per-node "$gpus"
need_number --gpus-per-node "$gpus" 1
need_number --nodes "$nodes" 1
need_number --cpus-per-task "$cpus" 1
need_number --restarts "$restarts" 0
for flag in ${flags[@]+"${flags[@]}"}; do
  # sbatch would take anything else for the script.
  [[ $flag == -* ]] || refuse "--sbatch-flag takes one whole flag, such as --mem=0, not '$flag'."
done
for word in "${arguments[@]}"; do
  [[ $word != : ]] || refuse "srun reads a lone ':' as the start of another command."
done
add_distributed_flag
need_program sbatch "Run this on the cluster's login node."
need_program "$mfjax" "Activate its environment, or set MFJAX to its path."

# Each task must see all of its node's GPUs, which --gpus-per-task would prevent.
run sbatch "--job-name=$name" "--nodes=$nodes" "--ntasks-per-node=$gpus" "--gres=gpu:$gpus" \
  "--cpus-per-task=$cpus" --signal=TERM@300 --requeue --open-mode=append \
  ${flags[@]+"${flags[@]}"} "$here/slurm_job.sh" "$restarts" "$mfjax" "${arguments[@]}"
