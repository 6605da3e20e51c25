"""The `mfjax` command: it parses, calls the function of the same name, and prints."""

import json
import os
import sys
from collections.abc import Sequence
from typing import Any

import mfjax
from input_pipeline.errors import InputError
from input_pipeline.retries import TransientError
from mfjax.cli import messages, printing, process
from mfjax.cli.arguments import parse, with_placed_map


def main(argv: Sequence[str] | None = None) -> int:
    command, options = parse(sys.argv[1:] if argv is None else argv)
    as_json = options.pop("json", False)
    if argv is None:  # The process is ours alone.
        process.collect_garbage_less_often()
    process.use_compilation_cache()
    if command == "train":
        messages.hide_echoes_of_a_failed_save()
    try:
        with messages.logging_to_stderr(), messages.stdout_reserved():
            options = with_placed_map(options)
            if argv is None:
                _set_up_process(command, options)
            result = getattr(mfjax, "list_available" if command == "list" else command)(**options)
        if _speaks_for_the_job():
            text = json.dumps(result, indent=2) if as_json else printing.describe(command, result)
            print(text, flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has all it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except TransientError as error:
        return _fail(str(error), status=error.EXIT_STATUS)
    except InputError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error}. Check the path, its permissions and the free disk space.")
    except KeyboardInterrupt:
        return _fail("interrupted.", status=130)
    return 0


def _set_up_process(command: str, options: dict[str, Any]) -> None:
    overrides = options.get("overrides", ())
    if command == "predict":
        process.keep_pandas_from_arrow()
    elif command == "demo":
        from mfjax.quickstart import demo_config

        process.use_a_device_for_each_core(demo_config(overrides))
    elif command == "train" and not options.get("distributed"):
        process.use_a_device_for_each_core(mfjax.load_config(options["preset"], overrides))


def _speaks_for_the_job() -> bool:
    jax = sys.modules.get("jax")  # A command that never imported it has no other hosts.
    return not (jax and jax.distributed.is_initialized() and jax.process_index())


def _fail(message: str, status: int = 1) -> int:
    print(f"mfjax: error: {message}", file=sys.stderr)
    return status
