"""Settings of the whole process, which the command line makes and a library call never does."""

import atexit
import gc
import os
import sys
import warnings

from mfjax._programs import folder


def use_compilation_cache() -> None:
    """Turns on JAX's own cache, for what `stored_jit` does not keep, unless it was given one."""
    if folder.is_off() or not (path := folder.for_jax()):
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not (jax := sys.modules.get("jax")):  # Many commands never import it.
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(path))
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(path))


def collect_garbage_less_often() -> None:
    """Imports and tracing make many objects that last, and each collection visits them all."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
