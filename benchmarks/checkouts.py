"""Runs the code of a checkout, this one or an earlier one, in a new process."""

import os
import subprocess
import sys
import time
from pathlib import Path

THIS_CHECKOUT = Path(__file__).parents[1]


def timed(checkout: Path, folder: Path, *arguments: str, quiet: bool = True) -> float:
    """Returns the seconds that Python takes. It works in `folder`, and keeps its cache there."""
    left_out = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR", "MFJAX_NO_CACHE")
    variables = {name: value for name, value in os.environ.items() if name not in left_out}
    variables |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": str(folder / "cache")}
    folder.mkdir(exist_ok=True)
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=variables, check=True, capture_output=quiet
    )
    return time.perf_counter() - started
