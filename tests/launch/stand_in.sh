#!/usr/bin/env bash
# Plays whichever program it is named after, and records its arguments under $STAGE.
set -u
program=${0##*/}
printf '%s\0' "$#" "$program" "$@" >"$STAGE/call-$$"
cat "$STAGE/call-$$" >>"$STAGE/calls" # One write, so that processes do not interleave.

# Prints the next of the answers that the test gave, or the default. The last answer repeats.
answer() {
  local file=$STAGE/answers/$1 first rest
  [[ -f $file ]] || { echo "$2" && return; }
  read -r first rest <"$file"
  [[ -z $rest ]] || echo "$rest" >"$file"
  echo "$first"
}

# Runs until it is told to stop, for 10 s at most.
linger() {
  local tick
  touch "$STAGE/running-$1"
  for ((tick = 0; tick < 200; tick++)); do sleep 0.05; done
  exit 99
}

await_training() { until [[ -e $STAGE/running-0 || $SECONDS -gt 10 ]]; do sleep 0.02; done; }

gcloud() {
  local outcome last=${*: -1}
  case $4 in
    describe) outcome=$(answer describe ACTIVE) ;;
    *) outcome=$(answer "$4" 0) ;;
  esac
  case $4:$outcome in
    *:hang) trap 'exit 130' INT && linger "$4" ;;
    describe:[A-Z]*) echo "$outcome" ;;
    scp:0) cp -R "$6" "$STAGE/worker" ;;
    ssh:0) cd "$STAGE/worker" && exec sh -c "${last#--command=}" ;;
    ssh:drop)
      (cd "$STAGE/worker" && exec sh -c "exec ${last#--command=}") >/dev/null 2>&1 &
      await_training
      kill $!
      exit 255
      ;;
    *) exit "$outcome" ;;
  esac
}

mfjax() {
  local index=${JAX_PROCESS_ID:-0} outcome
  env -0 >"$STAGE/environment-$index"
  outcome=$(answer "mfjax-$index" 0)
  case $outcome in
    train) trap 'sleep 0.1; touch "$STAGE/saved-$index"; exit 143' TERM && linger "$index" ;;
    hang) trap '' TERM && linger "$index" ;;
    crash) await_training && exit 7 ;;
    slow) touch "$STAGE/running-$index" && sleep 0.5 ;;
    *) exit "$outcome" ;;
  esac
}

case $program:${1-}:${3-} in
  gcloud:*) gcloud "$@" ;;
  mfjax:*) mfjax ;;
  kubectl:*) cat >"$STAGE/manifest" && exit "$(answer kubectl 0)" ;;
  python3:-m:wheel) touch "${*: -2:1}/mfjax-0-py3-none-any.whl" ;;
  python3:-m:install) mkdir -p tools/bin && ln -sf "$0" tools/bin/uv ;;
  uv:venv:*) mkdir -p venv/bin && ln -sf "$STAGE/bin/mfjax" venv/bin/mfjax ;;
  uv:pip:*) exit "$(answer install 0)" ;;
  srun:*)
    while [[ $1 == -* ]]; do shift; done
    exec "$@"
    ;;
esac
