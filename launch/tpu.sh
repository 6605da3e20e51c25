#!/usr/bin/env bash
set -euo pipefail
here=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=launch/common.sh
source "$here/common.sh"

usage() {
  cat <<'END'
Usage: launch/tpu.sh --project ID --zone ZONE --type TYPE [OPTION ...] -- MFJAX_ARGUMENTS

Queues for a Cloud TPU slice, installs this checkout on it, runs mfjax on every worker, and deletes
the slice, also after a failure or Ctrl-C. Leave it running: it is what restarts and cleans up.

  --project ID         the Google Cloud project
  --zone ZONE          such as us-west4-a
  --type TYPE          v4-N, v5e-N, v5p-N or v6e-N, such as v5e-256
  --spot               use Spot capacity, and make a new slice after each preemption
  --name PREFIX        how the slice's name starts (default: mfjax)
  --runtime VERSION    the TPU software version (default: the one for TYPE)
  --create-flag=FLAG   passed to `queued-resources create`, such as --reserved; may be repeated
  --keep               do not delete the slice at the end
  --existing SLICE     run on a kept slice instead of making one; it is never deleted
  --wheel FILE         install this wheel instead of building one
  --env NAME=VALUE     set a variable for mfjax; may be repeated
  --restarts N         how many preemptions, crashes and lost connections to bear (default: 20)
  --grace SECONDS      how long a save may take after Ctrl-C (default: 300)
  --poll SECONDS       how often to ask for the slice's state (default: 30)
  --dry-run            print the commands and run nothing

The status is 0 if mfjax finished, 130 after Ctrl-C, 143 after SIGTERM, and 1 after a failure.
END
}

project='' zone='' type='' prefix=mfjax runtime='' existing='' wheel='' spot=false keep=false
restarts=20 grace_s=300 poll_s=30 create_flags=() settings=()

option() {
  case $1 in
    --project) project=$2 ;;
    --zone) zone=$2 ;;
    --type) type=$2 ;;
    --spot) spot=true create_flags+=(--spot) ;;
    --name) prefix=$2 ;;
    --runtime) runtime=$2 ;;
    --create-flag) create_flags+=("$2") ;;
    --keep) keep=true ;;
    --existing) existing=$2 ;;
    --wheel) wheel=$2 ;;
    --env) settings+=("$2") ;;
    --restarts) restarts=$2 ;;
    --grace) grace_s=$2 ;;
    --poll) poll_s=$2 ;;
    *) refuse "Unknown option $1." ;;
  esac
}

parse '--spot --keep' "$@"
need_value --project "$project"
need_value --zone "$zone"
need_number --restarts "$restarts" 0
need_number --grace "$grace_s" 0
need_number --poll "$poll_s" 0
need_settings ${settings[@]+"${settings[@]}"}
[[ ${existing:-$prefix} != -* ]] || refuse "A slice's name cannot start with a dash."
[[ -z $wheel || (-f $wheel && $wheel == *.whl) ]] || refuse "--wheel '$wheel' is not a .whl file."
if [[ -z $existing ]]; then
  need_value --type "$type"
  parse_slice_type "$type"
  case $family in
    v4) runtime=${runtime:-tpu-ubuntu2204-base} ;;
    v5e) runtime=${runtime:-v2-alpha-tpuv5-lite} type=v5litepod-$size ;;
    v5p) runtime=${runtime:-v2-alpha-tpuv5} ;;
    v6e) runtime=${runtime:-v2-alpha-tpuv6e} ;;
  esac
elif [[ -n $type$runtime || ${#create_flags[@]} -gt 0 ]]; then
  refuse "--existing makes no slice, so it takes no --type, --runtime, --spot or --create-flag."
fi
add_distributed_flag
warn_of_local_paths
need_program gcloud "Install the Google Cloud CLI."

# Every name holds this token, so a slice of that name can only be this invocation's.
token=$(date -u +%m%d-%H%M%S)-$(printf %04x%04x "$RANDOM" "$RANDOM")
bundle=mfjax-$token
staging=${TMPDIR:-/tmp}/$bundle
where=("--project=$project" "--zone=$zone")
slice=$existing owned=false installed=false started=false attempt=0 state='' child=''
# What `tpu_worker.sh run` exits with. Any other failure is gcloud's own.
readonly REFUSED=64 STOPPED=75

queue() { run gcloud compute tpus queued-resources "$1" "$slice" "${where[@]}" "${@:2}"; }

# Sets `ssh` to the command that calls tpu_worker.sh on every worker.
compose_ssh() {
  # Without keep-alives, ssh would wait for ever on a preempted worker.
  ssh=(
    gcloud compute tpus tpu-vm ssh "$slice" "${where[@]}" --worker=all
    --ssh-flag=-oServerAliveInterval=30 "--command=$(quoted bash "$bundle/tpu_worker.sh" "$@")"
  )
}

on_workers() {
  compose_ssh "$@"
  run "${ssh[@]}"
}

# Bash holds its traps back during a command, but not during `wait`.
interruptibly() {
  local code=0
  if $dry_run; then
    run "$@"
    return
  fi
  "$@" &
  child=$!
  wait "$child" || code=$?
  child=''
  return "$code"
}

make_bundle() {
  run mkdir "$staging"
  if [[ -n $wheel ]]; then
    run cp -- "$wheel" "$staging"
  else
    run python3 -m pip wheel --quiet --no-deps --wheel-dir "$staging" "$here/.." ||
      die "The wheel could not be built. Use Python 3.11 or later with pip, or give --wheel."
  fi
  run cp "$here/tpu_worker.sh" "$here/../requirements.lock" "$staging"
}

create_slice() {
  slice=$prefix-$token-$attempt
  owned=true # Already, since an interrupted request may still have arrived.
  if ! queue create "--node-id=$slice" "--accelerator-type=$type" "--runtime-version=$runtime" \
    ${create_flags[@]+"${create_flags[@]}"}; then
    queue describe >/dev/null 2>&1 || owned=false
    die "The slice could not be requested. See gcloud's message above."
  fi
}

delete_slice() {
  local output
  if $dry_run; then
    queue delete --force --quiet
    return
  fi
  say "deleting $slice."
  # Captured, so that a closed terminal cannot make gcloud fail.
  if ! output=$(queue delete --force --quiet 2>&1); then
    printf '%s\n' "$output" >&2
    return 1
  fi
}

how_to_delete() { dry_run=true queue delete --force; }

read_state() {
  local tries
  for ((tries = 0; tries < 10; tries++)); do
    if state=$(queue describe '--format=value(state.state)') && [[ -n $state ]]; then return; fi
    interruptibly sleep "$poll_s"
  done
  die "The state of $slice could not be read. See gcloud's messages above."
}

# Returns once the slice is usable, or never will be.
await_slice() {
  local before=''
  if $dry_run; then
    note "Every $poll_s s, until it says ACTIVE:"
    queue describe '--format=value(state.state)'
    state=ACTIVE
    return
  fi
  while true; do
    read_state
    [[ $state == "$before" ]] || say "$slice is $state."
    before=$state
    case $state in ACTIVE | FAILED | SUSPENDING | SUSPENDED | DELETING) return ;; esac
    interruptibly sleep "$poll_s"
  done
}

install_and_run() {
  if ! $installed; then
    run gcloud compute tpus tpu-vm scp --recurse "$staging" "$slice:" "${where[@]}" --worker=all &&
      on_workers install || return 1
    installed=true
  fi
  started=true
  compose_ssh run "$attempt" ${settings[@]+"${settings[@]}"} venv/bin/mfjax "${arguments[@]}"
  interruptibly "${ssh[@]}"
}

clean_up() {
  local status=$?
  set +e
  trap : INT TERM HUP PIPE # A second Ctrl-C ends the wait for the save, but not the clean-up.
  if $started; then
    say "stopping mfjax, which may take $grace_s s to save."
    on_workers stop "$attempt" "$grace_s" >/dev/null 2>&1 || say "not every worker stopped cleanly."
  fi
  trap '' INT TERM HUP PIPE
  [[ -z $child ]] || kill "$child" 2>/dev/null
  if $owned && $keep; then
    $dry_run || say "$slice is kept, and billed. Use it with --existing, or run: $(how_to_delete)"
  elif $owned; then
    note "At the end, and after a failure or Ctrl-C:"
    if ! delete_slice; then
      say "error: $slice was NOT deleted, and may still be billed. Run: $(how_to_delete)"
      [[ $status -ne 0 ]] || status=1
    fi
  fi
  run rm -rf "$staging"
  exit "$status"
}

trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 141' PIPE
trap 'exit 143' TERM

make_bundle
for ((setbacks = 0; ; setbacks++)); do
  [[ -n $slice ]] || create_slice
  await_slice
  code=0
  if [[ $state == ACTIVE ]]; then
    install_and_run || code=$?
    if [[ $code -eq 0 ]]; then
      started=false
      if $spot; then note "If preempted: delete it and start again, up to $restarts times."; fi
      exit 0
    fi
    # A host that loses its peers can fail in any way, and the state may be slow to show why.
    interruptibly sleep "$poll_s"
    await_slice
  fi

  if [[ $state != ACTIVE ]]; then
    started=false
    if ! $spot || [[ $state != SUSPEND* ]]; then
      queue describe '--format=value(state)' >&2 || true
      die "$slice is $state, and cannot be used."
    fi
    setback="$slice was preempted"
  elif ! $installed; then
    die "mfjax could not be installed on the workers. See the messages above."
  elif [[ $code -eq $REFUSED ]]; then
    die "mfjax failed. See its message above."
  elif [[ $code -eq $STOPPED ]]; then
    setback="mfjax was stopped"
  else
    setback="the connection was lost"
  fi
  [[ $setbacks -lt $restarts ]] || die "Giving up after $restarts restarts: $setback."
  say "$setback. Going on ($((setbacks + 1)) of $restarts)."

  if [[ $state != ACTIVE ]]; then
    # It holds no chips any more, so a failure here need not end the run.
    delete_slice || say "warning: $slice was not deleted. Run: $(how_to_delete)"
    slice='' owned=false installed=false attempt=$((attempt + 1))
  elif [[ $code -eq $STOPPED ]]; then
    on_workers stop "$attempt" "$grace_s" || true # A worker that was out of reach may still run.
    attempt=$((attempt + 1))
  fi
done
