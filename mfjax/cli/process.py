"""Settings of the whole process, which the command line makes and a library call never does."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from typing import TYPE_CHECKING

from mfjax._programs import folder

if TYPE_CHECKING:
    from mfjax.config.schema import Config

_LEAST_ROWS_ON_A_DEVICE, _MOST_CPU_DEVICES = 16, 8
_CHOOSING_DEVICES = ("JAX_NUM_CPU_DEVICES", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID")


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
    """Imports and tracing make many objects that last, and a full collection visits them all."""
    gc.set_threshold(2000, 200)  # Young garbage, which may hold large arrays, still goes soon.
    atexit.register(gc.freeze)


def keep_pandas_from_arrow() -> None:
    """Arrow imports pandas to see whether its first array is a Series. It asks only once."""
    import pyarrow

    sys.meta_path.insert(0, finder := _WithoutPandas())
    try:
        pyarrow.array([])
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def use_a_device_for_each_core(config: "Config") -> None:
    """XLA spreads a small model's operations over cores far worse than a mesh spreads its batch.

    Call it before JAX starts. It changes nothing beside an accelerator, or if the user has chosen.
    """
    import jax
    import loky

    is_chosen = "device_count" in os.environ.get("XLA_FLAGS", "") or any(
        name in os.environ for name in _CHOOSING_DEVICES
    )
    if not is_chosen and (count := cpu_devices_for(config, loky.cpu_count())) > 1:
        with contextlib.suppress(RuntimeError):  # A user's module has started JAX.
            jax.config.update("jax_num_cpu_devices", count)


def cpu_devices_for(config: "Config", cores: int) -> int:
    """Returns the most that share a batch evenly, and leave each enough work."""
    if config.sharding.mode != "data":
        return 1
    rows = config.train.batch_size // config.train.accumulate
    most = min(cores, _MOST_CPU_DEVICES, rows // _LEAST_ROWS_ON_A_DEVICE)
    return max((count for count in range(1, most + 1) if rows % count == 0), default=1)
