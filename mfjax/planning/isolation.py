"""Runs the TPU compiler in a process of its own.

libtpu reads its variables once, as it loads, and stays loaded. A caller that went on to train
would be left believing in a TPU that is not there.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from input_pipeline.errors import InputError

_LOG_LINES_SHOWN = 15
_VARIABLES = {
    "JAX_PLATFORMS": "cpu",
    # Without these three, libtpu asks the cloud's metadata server which TPU it is on.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    # libtpu's lock file guards the chips, and compiling uses none.
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "TPU_LOG_DIR": "disabled",
    # A cached program can be loaded only on the real chips.
    "JAX_ENABLE_COMPILATION_CACHE": "false",
}
# With its default stacks, libtpu 0.0.42 overflows one while it compiles ResNet-50 for v6e.
_LIBTPU_FLAGS = " ".join(
    f"--{flag}={16 * 2**20}"
    for flag in ("fibers_default_thread_stack_size", "xla_internal_thread_stack_size_bytes")
)


def environment() -> dict[str, str]:
    """Returns the variables of a process that may load libtpu, and imports what this one would."""
    # On a TPU VM, the inherited ones describe that machine's slice.
    kept = {
        name: value
        for name, value in os.environ.items()
        if name == "TPU_LIBRARY_PATH" or not name.startswith(("TPU_", "MEGASCALE_"))
    }
    paths = [os.environ.get("PYTHONPATH"), *(str(Path(path).absolute()) for path in sys.path)]
    return {
        **kept,
        **_VARIABLES,
        "LIBTPU_INIT_ARGS": f"{_LIBTPU_FLAGS} {os.environ.get('LIBTPU_INIT_ARGS', '')}".strip(),
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
    }


def measure(settings: Mapping[str, Any], topology: str) -> dict[str, Any]:
    """Returns what `mfjax.planning.child` finds."""
    with tempfile.TemporaryDirectory(prefix="mfjax-plan-") as folder:
        answer_path = Path(folder) / "answer.json"
        child = subprocess.run(
            [sys.executable, "-P", "-m", "mfjax.planning.child", topology, answer_path],
            input=json.dumps(settings),
            env=environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        if child.returncode:
            log = "\n".join(line[:200] for line in child.stdout.splitlines()[-_LOG_LINES_SHOWN:])
            raise InputError(
                f"the TPU compiler stopped with status {child.returncode}. Check that this machine "
                f"has memory to spare, and that libtpu is the version that jax[tpu] names.\n{log}"
            )
        answer = json.loads(answer_path.read_text(encoding="utf-8"))
    if "error" in answer:
        raise InputError(answer["error"])
    return answer
