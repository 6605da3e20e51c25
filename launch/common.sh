# shellcheck shell=bash
# Helpers for the launchers, which source this file. It keeps to bash 3.2, the one in macOS.

dry_run=false

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
  say "error: $*"
  exit 1
}

refuse() {
  say "error: $* See --help."
  exit 2
}

# Prints words so that any POSIX shell reads the same words back.
quoted() {
  local word gap='' apostrophe="'" escaped="'\"'\"'" LC_ALL=C
  for word in "$@"; do
    case $word in
      '' | *[!A-Za-z0-9_@%+=:,./-]*) word="'${word//$apostrophe/$escaped}'" ;;
    esac
    printf '%s%s' "$gap" "$word"
    gap=' '
  done
}

# Runs a command, or in a dry run prints it.
run() {
  if $dry_run; then printf '%s\n' "$(quoted "$@")"; else "$@"; fi
}

# Explains a step of a dry run.
note() {
  if $dry_run; then printf '# %s\n' "$*"; fi
}

# Hands each option to the launcher's `option NAME VALUE` or, for those listed in SWITCHES, to its
# `option NAME`. Leaves what follows `--` in the array `arguments`.
# Usage: parse SWITCHES "$@"
parse() {
  # `option` sees these locals, so no launcher may have a variable of the same name.
  local switches=" $1 --help --dry-run " key
  shift
  while [[ $# -gt 0 && $1 != -- ]]; do
    key=${1%%=*}
    if [[ $1 == --help || $1 == -h ]]; then
      usage
      exit 0
    elif [[ $1 == --dry-run ]]; then
      dry_run=true
    elif [[ $1 != -* ]]; then
      refuse "'$1' is not an option. Put mfjax's arguments after --."
    elif [[ $switches == *" $key "* ]]; then
      [[ $1 == "$key" ]] || refuse "$key takes no value."
      option "$key"
    elif [[ $1 == *=?* ]]; then
      option "$key" "${1#*=}"
    elif [[ $1 == "$key" && -n ${2-} && $2 != -* ]]; then
      option "$key" "$2"
      shift
    else
      option "$key" '' # First, so that an unknown option is called unknown.
      refuse "$key needs a value. Write $key=VALUE if it starts with a dash."
    fi
    shift
  done
  [[ $# -gt 1 ]] || refuse "Give mfjax's arguments after --, as in: -- train stse --data D --out R."
  shift
  arguments=("$@")
}

# Usage: need_value OPTION VALUE
need_value() { [[ -n $2 ]] || refuse "$1 is required."; }

# Usage: need_number OPTION VALUE LEAST [MOST]
need_number() {
  local most=${4-999999}
  if ! [[ $2 =~ ^(0|[1-9][0-9]{0,5})$ && $2 -ge $3 && $2 -le $most ]]; then
    refuse "$1 must be a whole number from $3${4+ to $most}, not '$2'."
  fi
}

need_settings() {
  local setting
  for setting in "$@"; do
    [[ $setting =~ ^[A-Za-z_][A-Za-z0-9_]*= ]] || refuse "--env takes NAME=VALUE, not '$setting'."
  done
}

# Usage: need_program NAME REMEDY
need_program() {
  $dry_run || command -v -- "$1" >/dev/null || die "'$1' was not found. $2"
}

# Has mfjax find the other hosts by itself.
add_distributed_flag() {
  case ${arguments[0]} in
    train | evaluate) ;;
    *) refuse "Only train and evaluate run on several hosts, not '${arguments[0]}'." ;;
  esac
  arguments=("${arguments[0]}" --distributed "${arguments[@]:1}")
}

warn_of_local_paths() {
  local word before=''
  for word in "${arguments[@]}"; do
    case $before in --data | --out) word=$before=$word ;; esac
    case $word in
      --data=gs://* | --out=gs://*) ;;
      --data=* | --out=*)
        say "warning: $word is not a gs:// path. Hosts do not share disks, nor keep them."
        ;;
    esac
    before=$word
  done
}

# Sets `family` and `size` from a name such as v5e-256.
# shellcheck disable=SC2034 # The launchers read them.
parse_slice_type() {
  [[ $1 =~ ^(v4|v5e|v5litepod|v5p|v6e)-([1-9][0-9]{0,4})$ ]] ||
    refuse "--type must be v4-N, v5e-N, v5p-N or v6e-N, such as v5e-256, not '$1'."
  family=${BASH_REMATCH[1]/litepod/e} size=${BASH_REMATCH[2]}
}
