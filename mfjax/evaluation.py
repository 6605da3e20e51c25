"""`evaluate` and `predict`: running a model over prepared data."""

import logging
from pathlib import Path
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.store.reader import Store, Where
from mfjax.catalogue import PHYSICS_MODELS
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
) -> dict[str, Any]:
    """Returns a model's metrics on a split, and what they were measured on.

    Args:
        model: A run folder, a physics model's name, or what `load` returned.
        where: `TAG=PATTERN` conditions that select the scenes to score.
        distributed: Whether to find the job's other hosts, as `train` does.
    """
    hosts.join(distributed)
    scenes = Store(data).select(split, where)
    forecaster = _forecaster_for(model, scenes.store)
    window = forecaster.features.window
    if seen := sum(digest in forecaster.trained_on for digest in scenes.targets_digests):
        logger.warning(
            f"{forecaster.name} was trained on {seen} of these {len(scenes)} scenes, so these "
            "figures flatter it."
        )
    return {
        "model": forecaster.name,
        **describe_targets(scenes),
        "history_s": window.history_s,
        "future_s": forecaster.output_window.future_s,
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
) -> Path:
    """Writes a model's forecasts for every target of a split. Returns `out`.

    Args:
        split: May be left out if the data has only one.
        format: `csv`, or a benchmark's submission. By default it goes by the file's suffix.
        rate_hz: How many positions to write for each second. By default the data's rate.
    """
    store = Store(data)
    if split is None and len(store.splits) > 1:
        raise InputError(f"{data}: it has several splits. Give --split: {', '.join(store.splits)}.")
    scenes = store.select(split or store.splits[0], where)
    forecaster = _forecaster_for(model, store)
    if rate_hz is None and isinstance(model, Forecaster) and model.output:
        rate_hz = model.output.rate_hz
    if rate_hz is not None:
        forecaster = forecaster.at_rate(rate_hz, forecaster.output_window.future_s)
    write_forecasts(forecast_all(forecaster, scenes), as_path(out), format)
    return as_path(out)


def _forecaster_for(model: StrPath | Forecaster, store: Store) -> Forecaster:
    if not isinstance(model, Forecaster):
        model = load(model, window=store.benchmark.window if model in PHYSICS_MODELS else None)
    model = model.for_data(store.benchmark.window)
    window, allowed = model.features.window, store.benchmark.window
    future_s = model.output_window.future_s
    if window.rate_hz != allowed.rate_hz:
        logger.info(f"Resampling {allowed.rate_hz:g} Hz data for a {window.rate_hz:g} Hz model.")
    if window.history_s > allowed.history_s or future_s != allowed.future_s:
        logger.warning(
            f"{model.name} sees {window.history_s:g} s and forecasts {future_s:g} s. "
            f"The benchmark has {allowed.history_s:g} s and {allowed.future_s:g} s, so its "
            "figures are not comparable with the benchmark's."
        )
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
