"""`evaluate` and `predict`: running a model over prepared data, or over a table of tracks."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.readers.table import read_scenes
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Store, Where
from input_pipeline.tasks import Support
from mfjax.catalogue import PHYSICS_MODELS
from mfjax.meta.protocol import Adaptation, Trial, trial
from mfjax.scoring import describe_targets
from mfjax.serving.forecast_files import write_forecasts
from mfjax.serving.forecaster import Forecaster
from mfjax.serving.loading import load
from mfjax.serving.measuring import forecast_all, measure
from mfjax.training import hosts

logger = logging.getLogger(__name__)


def evaluate(
    model: StrPath | Forecaster,
    *,
    data: StrPath,
    split: str,
    where: Where = None,
    distributed: bool = False,
    adapt_steps: int = 0,
    support: Support | None = None,
    online: bool = False,
    step_size: float | None = None,
    support_split: str | None = None,
    support_scenes: int | None = None,
) -> dict[str, Any]:
    """Returns a model's metrics on a split, and what they were measured on.

    Args:
        model: A run folder, an export, a model's name, or what `load` returned.
        where: `TAG=PATTERN` conditions that select the scenes to score.
        distributed: Whether to find the job's other hosts, as `train` does.
        adapt_steps: How many gradient steps the model takes on a support set before it forecasts.
        support: `history`, `agent`, `scene` or `domain`; by default as it was meta-trained.
        online: Whether to replay the scenes in time order, and carry adapted weights along.
        step_size: That of adaptation; by default as it was meta-trained.
        support_split: Where a domain's labelled scenes come from. They are never scored.
        support_scenes: How many of them there are.
    """
    hosts.join(distributed)
    options = Adaptation(adapt_steps, support, online, step_size, support_split, support_scenes)
    store = Store(data)
    forecaster, scenes, adaptation = trial_of(model, store, split, where, options)
    if seen := sum(digest in forecaster.trained_on for digest in scenes.targets_digests):
        logger.warning(
            f"{forecaster.name} was trained on {seen} of these {len(scenes)} scenes, so these "
            "figures flatter it."
        )
    return {
        "model": forecaster.name,
        **describe_targets(scenes),
        "history_s": forecaster.past_s,
        "future_s": forecaster.output_window.future_s,
        "comparable": _is_comparable(forecaster, store),
        **({"adaptation": adaptation} if adaptation else {}),
        **measure(forecaster, scenes, show_progress=True),
    }


def predict(
    model: StrPath | Forecaster,
    data: StrPath,
    *,
    out: StrPath,
    split: str | None = None,
    where: Where = None,
    format: str | None = None,
    rate_hz: float | None = None,
    at: float | str | None = None,
    map: StrPath | RoadMap | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    adapt_steps: int = 0,
    support: Support | None = None,
    online: bool = False,
    step_size: float | None = None,
    support_split: str | None = None,
    support_scenes: int | None = None,
) -> Path:
    """Writes a model's forecasts for every target of a split, or of a table. Returns `out`.

    The arguments from `adapt_steps` on are those of `evaluate`.

    Args:
        data: A prepared folder, or a CSV or Parquet file of tracks.
        split: May be left out if the data has only one.
        format: `csv`, or a benchmark's submission. By default it goes by the file's suffix.
        rate_hz: How many positions to write for each second. By default the prepared data's rate.
        at: The time from which a table's agents are forecast. By default its last.
        map: A table's map, as GeoJSON.
        columns: A table's own names for our columns, such as `{"x": "easting"}`.
        units: The units of its columns, such as `{"time": "ms"}`.
    """
    options = Adaptation(adapt_steps, support, online, step_size, support_split, support_scenes)
    of_table: dict[str, Any] = {"at": at, "map": map, "columns": columns, "units": units}
    if as_path(data).is_file():
        _refuse_given(data, "a table", {"split": split, "where": where})
        if as_path(out).exists() and as_path(out).samefile(as_path(data)):
            raise InputError(f"{out}: this is the table of tracks. Give --out another file.")
        forecaster, tracks = _on_table(model, data, of_table, options)
        forecasts = _at_rate(forecaster, rate_hz).forecast_scenes(tracks)
    else:
        if not as_path(data).exists():
            raise InputError(
                f"{data}: no such file or folder. Name a table of tracks, or a folder that "
                "`mfjax prepare` wrote."
            )
        store = Store(data)
        _refuse_given(data, "prepared data", of_table)
        if split is None and len(store.splits) > 1:
            names = ", ".join(store.splits)
            raise InputError(f"{data}: it has several splits. Give --split: {names}.")
        forecaster, scenes, _ = trial_of(model, store, split or store.splits[0], where, options)
        if rate_hz is None and isinstance(model, Forecaster) and model.output:
            rate_hz = model.output.rate_hz
        forecasts = forecast_all(_at_rate(forecaster, rate_hz), scenes)
    write_forecasts(forecasts, as_path(out), format)
    return as_path(out)


def trial_of(
    model: StrPath | Forecaster, store: Store, split: str, where: Where, options: Adaptation
) -> Trial:
    """Returns a model, adapted and at the data's rate, and the scenes that it may forecast."""
    scenes = store.select(split, where)
    forecaster = (ready := trial(_for_store(model, store), scenes, where, options)).forecaster
    if not _is_comparable(forecaster, store):
        allowed, past = store.benchmark.window, f"{forecaster.past_s:g} s"
        logger.warning(
            f"{forecaster.name} sees {'all the past' if forecaster.is_online else past} and "
            f"forecasts {forecaster.output_window.future_s:g} s. The benchmark has "
            f"{allowed.history_s:g} s and {allowed.future_s:g} s, so its figures are not "
            "comparable with the benchmark's."
        )
    return ready


def _is_comparable(forecaster: Forecaster, store: Store) -> bool:
    allowed = store.benchmark.window
    sees_more = forecaster.past_s > allowed.history_s or forecaster.is_online
    return not sees_more and forecaster.output_window.future_s == allowed.future_s


def _at_rate(forecaster: Forecaster, rate_hz: float | None) -> Forecaster:
    if rate_hz is None:
        return forecaster
    return forecaster.at_rate(rate_hz, forecaster.output_window.future_s)


def _refuse_given(data: StrPath, kind: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            flag = name.removesuffix("s")
            raise InputError(f"{data}: this is {kind}, which takes no --{flag}. Leave it out.")


def _on_table(
    model: StrPath | Forecaster, table: StrPath, reading: Mapping[str, Any], options: Adaptation
) -> tuple[Forecaster, list[Scene]]:
    forecaster = model if isinstance(model, Forecaster) else load(model)
    if options.adapt_steps and options.kind(forecaster) == "domain":
        raise InputError(
            f"{table}: a domain's support is labelled scenes. Make them with `mfjax prepare csv`, "
            "or give --support agent or scene."
        )
    forecaster = options.applied(forecaster)
    if isinstance(model, Forecaster) or forecaster.learnt or forecaster.reads_future:
        return forecaster, forecaster.read_scenes(table, **reading)
    # A physics model has no rate of its own, so it takes the table's.
    scenes = read_scenes(table, past_s=forecaster.past_s, **reading)
    rate_hz = float(round(1 / np.diff(scenes[0].time_s).mean()))
    window = dataclasses.replace(forecaster.features.window, rate_hz=rate_hz)
    if forecaster.features.reads_map and not scenes[0].road_map.layers:
        logger.warning(f"{table} has no map, so {forecaster.name} forecasts on an empty one.")
    return load(model, window=window), scenes


def _for_store(model: StrPath | Forecaster, store: Store) -> Forecaster:
    if not isinstance(model, Forecaster):
        model = load(model, window=store.benchmark.window if model in PHYSICS_MODELS else None)
    model = model.for_data(store.benchmark.window)
    window, allowed = model.features.window, store.benchmark.window
    if window.rate_hz != allowed.rate_hz:
        logger.info(f"Resampling {allowed.rate_hz:g} Hz data for a {window.rate_hz:g} Hz model.")
    if model.reads_future:
        logger.info(f"{model.name} reads the true future: it is a yardstick, not a forecast.")
    if model.features.reads_map and not store.map_layers:
        logger.warning(f"{store.path} has no map, so {model.name} forecasts on an empty one.")
    elif model.features.reads_lanes and "lanes" not in store.map_layers:
        logger.warning(f"{store.path} has no lanes, so {model.name} forecasts without them.")
    elif model.features.raster and model.map_layers is not None:
        drawn = set(model.features.raster.layers)
        if drawn & set(model.map_layers) != drawn & set(store.map_layers):
            logger.warning(
                f"{model.name} learnt on maps with {', '.join(model.map_layers) or 'no layer'} "
                f"and these have {', '.join(store.map_layers)}. Expect worse forecasts."
            )
    return model
