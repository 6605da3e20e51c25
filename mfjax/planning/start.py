"""`plan`: settles the settings, has them compiled, and works out what follows from the figures."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from input_pipeline.benchmark import BENCHMARKS
from input_pipeline.files import StrPath
from mfjax.config.presets import Overrides, as_dotted, load_config
from mfjax.planning import isolation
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
) -> dict[str, Any]:
    """Compiles the train step for a TPU slice, and returns the figures that docs/plan.md lists.

    It needs the `tpu` extra, but no TPU, network, weights or data.

    Args:
        preset: A preset's name, a YAML file, or a config.
        topology: Such as `v5e-256`, `v6e-16` or `v4-32`.
        overrides: `key=value` strings, or a mapping of dotted keys to values. Unless they set
            `train.batch_size`, each chip gets the preset's batch.
        hlo: A file to write the optimised program to, if the step fits.
    """
    tpu = find_slice(topology)
    overrides = as_dotted(overrides)
    config = load_config(preset, overrides)
    features = config.features.resolved(BENCHMARKS[config.benchmark].window)
    config = dataclasses.replace(config, features=features)
    is_scaled = _BATCH_SIZE not in overrides
    if is_scaled:
        config = load_config(config, {_BATCH_SIZE: config.train.batch_size * tpu.chips})

    logger.info(f"Compiling for {tpu.name}. A large model takes a minute or more.")
    figures = isolation.measure(config.to_dict(), tpu.name)
    if (text := figures.pop("hlo")) and hlo is not None:
        Path(hlo).write_text(text, encoding="utf-8")
    return {
        "model": config.model.name,
        "size": config.size,
        "topology": tpu.name,
        "devices": tpu.chips,
        "hosts": tpu.hosts,
        "sharding": config.sharding.mode,
        "dtype": config.train.dtype,
        "batch_size": config.train.batch_size,
        "batch_size_scaled": is_scaled,
        "capacity_bytes_per_device": tpu.chip.memory_bytes,
        **figures,
        **_bounds(figures, tpu, config.train.batch_size),
    }


def _bounds(figures: Mapping[str, Any], tpu: Slice, batch_size: int) -> dict[str, Any]:
    """A step can beat neither the chip's peak arithmetic nor its peak memory bandwidth."""
    floors_s = {
        "compute": figures["flops_per_device"] / tpu.chip.flops_per_s,
        "memory": (figures["min_traffic_bytes_per_device"] or 0) / tpu.chip.bytes_per_s,
    }
    bound_by = max(floors_s, key=floors_s.__getitem__)
    examples_per_s = batch_size / floors_s[bound_by]
    cores = examples_per_s / figures["loader_examples_per_core_s"]
    return {
        "min_step_s": floors_s[bound_by],
        "bound_by": bound_by,
        "max_examples_per_s": examples_per_s,
        "loader_cores": math.ceil(cores),
        "loader_cores_per_host": math.ceil(cores / tpu.hosts),
    }
