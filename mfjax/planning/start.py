"""`plan`: settles the settings, has them compiled, and works out what follows from the figures."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from input_pipeline.benchmark import BENCHMARKS, Window
from input_pipeline.files import StrPath
from input_pipeline.loader import MAX_AUTOMATIC_WORKERS
from input_pipeline.store.reader import Store
from mfjax.config.presets import Overrides, as_dotted, load_config
from mfjax.planning import isolation
from mfjax.planning.input_load import TYPICAL, DataShape, input_figures
from mfjax.planning.slices import Slice, find_slice

if TYPE_CHECKING:
    from mfjax.config.schema import Config

logger = logging.getLogger(__name__)

_BATCH_SIZE = "train.batch_size"


def plan(
    preset: "StrPath | Config",
    *,
    topology: str,
    overrides: Overrides = (),
    hlo: StrPath | None = None,
    data: StrPath | None = None,
) -> dict[str, Any]:
    """Compiles the train step for a TPU slice, and returns what it would need.

    It needs the `tpu` extra, but no TPU, network, weights or data.

    The compiler runs in a child process, which also reads `LIBTPU_INIT_ARGS`. If it refuses a step
    as too big, `bytes_per_device` is the size that it names, perhaps of a single array, and the
    keys that need a compiled program are None. The result has these keys:

    - `model`, `size`, `parameters`, `topology`, `sharding` and `dtype` say what was compiled.
    - `devices`, `hosts`, `slices` and `mesh` describe the slice. A host has four chips.
    - `batch_size` is the global batch, and `batch_size_scaled` says if it is the preset's times the
      chips.
    - `fits` says if `bytes_per_device` is within `capacity_bytes_per_device`. It is the sum of
      `memory`: the state, one batch, outputs, temporaries and code, with their padding. Prefetched
      batches and validation are not in it.
    - `flops_per_device` counts a step's products and convolutions, and `model_flops_per_device`
      leaves out what `remat` repeats. `compiler_flops_per_device` is XLA's count, which has the
      elementwise work too, but takes a loop's body once.
    - `collectives` has, for each `kind`, its `count` in a step and the `bytes` of its results on
      one chip, which for a reduce-scatter is before the split. `network_bytes_per_device` is the
      least that a chip receives for them, and `bytes_between_slices_per_device` what it sums with
      other slices.
    - `host_transfers` counts callbacks, infeeds and outfeeds. It should be 0.
    - `min_traffic_bytes_per_device` is what it takes to read the arguments, write the outputs, and
      write and read the temporaries, once each.
    - `min_step_s` is the longest of the times in `min_step_s_by`, which take `compute`, `memory`
      and `network` each at its peak, and `bound_by` names it. `max_examples_per_s` is the batch
      over that time.
    - `loader_cores` and `loader_cores_per_host` would build examples at that rate.
      `loader_examples_per_core_s` is timed on this machine, on simulated scenes, so real maps may
      draw more slowly.
    - `input_bytes_per_host_s` and `input_requests_per_host_s` are what a host reads at that rate,
      before compression and without a cache. Small sets need up to half the requests.
    - `max_input_examples_per_s` is what each host's `workers` can build, or a new bucket's 5,000
      requests a second can bring. `input_bound_by` is then `cores` or `requests`.
    - `limited_by` is `input` if that is the lower rate, and otherwise `bound_by`.

    Args:
        preset: A preset's name, a YAML file, or a config.
        topology: Such as `v5e-256`, `v4-32`, or `2xv5e-256` for two slices.
        overrides: `key=value` strings, or a mapping of dotted keys to values. Unless they set
            `train.batch_size`, each chip gets the preset's batch.
        hlo: A file to write the optimised program to, if the step fits.
        data: Prepared data, whose windows and sizes to take instead of the preset's benchmark's.
    """
    tpu = find_slice(topology)
    overrides = as_dotted(overrides)
    config = load_config(preset, overrides)
    data_name, window, shape = _input_of(config, data)
    config = dataclasses.replace(config, features=config.features.resolved(window))
    is_scaled = _BATCH_SIZE not in overrides
    if is_scaled:
        config = load_config(config, {_BATCH_SIZE: config.train.batch_size * tpu.chips})

    logger.info(f"Compiling for {tpu.name}. A large model takes a minute or more.")
    figures = isolation.measure(config.to_dict(), tpu.name)
    if (text := figures.pop("hlo")) and hlo is not None:
        Path(hlo).write_text(text, encoding="utf-8")
    built_per_core_s, bounds = figures.pop("built_per_core_s"), _bounds(figures, tpu, config)
    workers = MAX_AUTOMATIC_WORKERS if config.data.workers is None else config.data.workers
    feeding = input_figures(
        shape,
        examples_per_s=bounds["max_examples_per_s"],
        built_per_core_s=built_per_core_s,
        batch_size=config.train.batch_size,
        hosts=tpu.hosts,
        workers=workers,
        drawn=_examples_per_row(config),
    )
    is_starved = feeding["max_input_examples_per_s"] < bounds["max_examples_per_s"]
    return {
        "model": config.model.name,
        "size": config.size,
        "topology": tpu.name,
        "devices": tpu.chips,
        "hosts": tpu.hosts,
        "slices": tpu.count,
        "sharding": config.sharding.mode,
        "dtype": config.train.dtype,
        "batch_size": config.train.batch_size,
        "batch_size_scaled": is_scaled,
        "capacity_bytes_per_device": tpu.chip.memory_bytes,
        **figures,
        **bounds,
        "data": data_name,
        "workers": workers,
        **feeding,
        "limited_by": "input" if is_starved else bounds["bound_by"],
    }


def _input_of(config: "Config", data: StrPath | None) -> tuple[str, Window, DataShape]:
    if data is None:
        name = config.benchmark if config.benchmark in TYPICAL else "simulated"
        return name, BENCHMARKS[config.benchmark].window, TYPICAL[name]
    from mfjax.training.scenes import TrainingScenes  # It imports JAX.

    store = Store(data)
    scenes = TrainingScenes.select(store, config.data).training
    return str(data), store.benchmark.window, DataShape.of(scenes)


def _examples_per_row(config: "Config") -> int:
    meta = config.meta
    return meta.size + meta.queries if meta and meta.support != "history" else 1


def _bounds(figures: Mapping[str, Any], tpu: Slice, config: "Config") -> dict[str, Any]:
    """A step can beat none of the peaks: of arithmetic, of memory, or of either network."""
    # A sum over the slices passes each chip's share twice, as it does within one.
    outside_bytes = 2 * (1 - 1 / tpu.count) * (figures["bytes_between_slices_per_device"] or 0)
    floors_s = {
        "compute": figures["flops_per_device"] / tpu.chip.flops_per_s,
        "memory": (figures["min_traffic_bytes_per_device"] or 0) / tpu.chip.bytes_per_s,
        "network": max(
            (figures["network_bytes_per_device"] or 0) / tpu.network_bytes_per_s,
            outside_bytes / tpu.chip.outside_bytes_per_s,
        ),
    }
    bound_by = max(floors_s, key=floors_s.__getitem__)
    return {
        "min_step_s": floors_s[bound_by],
        "min_step_s_by": floors_s,
        "bound_by": bound_by,
        "max_examples_per_s": config.train.batch_size / floors_s[bound_by],
    }
