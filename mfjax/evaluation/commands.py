"""`evaluate` and `predict`: running a model over prepared data, or over a file of tracks."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.road_map import RoadMap
from input_pipeline.store.reader import Store, Where
from input_pipeline.tasks import Support
from mfjax.config.parsing import flatten
from mfjax.data.forecast import SceneForecast
from mfjax.evaluation.adaptation import Adaptation
from mfjax.evaluation.caveats import scenes_calibrated_on, scenes_trained_on
from mfjax.evaluation.measuring import forecast_all, measure
from mfjax.evaluation.moving_targets import MovingSelection
from mfjax.evaluation.scoring import describe_targets
from mfjax.evaluation.setup import (
    count_parameters,
    is_comparable,
    scenario_format,
    set_up,
    set_up_for_file,
)
from mfjax.formats.forecast_files import format_to_write, write_forecasts
from mfjax.inference.forecaster import Forecaster
from mfjax.metrics.official import waymo
from mfjax.models.mode_selection import ModeOrder
from mfjax.parallel import hosts

logger = logging.getLogger(__name__)


def evaluate(
    model: StrPath | Forecaster,
    *,
    data: StrPath,
    split: str,
    where: Where = None,
    distributed: bool = False,
    order: ModeOrder | None = None,
    kept_modes: int | None = None,
    blend_modes: bool | None = None,
    adapt_steps: int = 0,
    support: Support | None = None,
    online: bool = False,
    step_size: float | None = None,
    support_split: str | None = None,
    support_scenes: int | None = None,
    moving_only: bool = False,
    joint: bool = False,
) -> dict[str, Any]:
    """Returns a model's metrics on a split, and what they were measured on.

    Beside the metrics, the result has the `benchmark`, `split`, `future_s` and `modes`. `examples`
    counts the targets that were scored, `shortened` those with only part of their future recorded,
    `skipped` those with none, and `still_examples` those that stand still. `comparable` is false if
    the model sees more past or forecasts another horizon than the benchmark's, or if still targets
    are left out.

    Forecasts are scored at the data's rate. On another benchmark than the model's own, they stop at
    the shorter of the two horizons. A warning says if the model was trained on other map layers, or
    on any of the scenes, which are known by their targets' positions and not by their ids.

    Args:
        model: A run folder, an export, a model's name, or what `load` returned.
        where: `TAG=PATTERN` conditions that select the scenes to score.
        distributed: Whether to find the job's other hosts, as `train` does.
        order: The order of the modes: `probability`, `expected_error`, `coverage` or `balanced`.
        kept_modes: How many modes are offered.
        blend_modes: Whether they may be means of the model's own. All three are by default as in
            the model's config.
        adapt_steps: How many gradient steps the model takes on a support set before it forecasts.
            See `Forecaster.with_adaptation`.
        support: `history`, `agent`, `scene` or `domain`; by default as it was meta-trained.
        online: Whether to replay the scenes in time order, and carry adapted weights along.
        step_size: The learning rate of adaptation; by default as it was meta-trained.
        support_split: Where a domain's labelled scenes come from. They are a seeded choice among
            those of the scored locations, and are never scored. By default they are from `train`
            if it has those locations, and else up to a quarter of the scored split is set aside.
        support_scenes: How many there are. By default 8, or as many as hold 512 targets.
        moving_only: Whether to leave out the targets that stand still at their present.
        joint: Whether to score `SceneForecast.joint` too, and to use it in a benchmark's joint
            metrics. Otherwise those pair the targets' modes by rank.
    """
    hosts.join(distributed)
    options = Adaptation(adapt_steps, support, online, step_size, support_split, support_scenes)
    store = Store(data)
    forecaster, scenes, adaptation = set_up(model, store, split, where, options)
    forecaster = forecaster.with_mode_selection(order, kept_modes, blend_modes)
    if moving_only:
        scenes = MovingSelection.of(scenes)
    if seen := scenes_trained_on(forecaster, scenes):
        logger.warning(
            f"{forecaster.name} was trained on {seen} of these {len(scenes)} scenes, so these "
            "figures flatter it."
        )
    if seen := scenes_calibrated_on(forecaster, scenes):
        logger.warning(
            f"{forecaster.name} was calibrated on {seen} of these {len(scenes)} scenes, so their "
            "coverage is no test of its regions."
        )
    return {
        "model": forecaster.name,
        **describe_targets(scenes),
        "history_s": forecaster.past_s,
        "future_s": forecaster.output_window.future_s,
        "comparable": is_comparable(forecaster, store) and not moving_only,
        **({"adaptation": adaptation} if adaptation else {}),
        **measure(forecaster, scenes, show_progress=True, joint=joint),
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
    order: ModeOrder | None = None,
    kept_modes: int | None = None,
    blend_modes: bool | None = None,
    adapt_steps: int = 0,
    support: Support | None = None,
    online: bool = False,
    step_size: float | None = None,
    support_split: str | None = None,
    support_scenes: int | None = None,
    metadata: Mapping[str, str] | None = None,
    joint: bool = False,
) -> Path:
    """Writes a model's forecasts for every target of a split, or of a table. Returns `out`.

    The arguments from `order` to `support_scenes` are those of `evaluate`.

    The file is written whole or not at all, and replaces only forecasts of the same format. Only
    the CSV takes another rate or horizon than its benchmark's.

    Args:
        data: A prepared folder, a table of tracks, or a CommonRoad or Waymo file.
        split: May be left out if the data has only one.
        format: `csv`, or a benchmark's submission. By default it goes by the file's suffix.
        rate_hz: How many positions to write for each second. By default the prepared data's rate.
        at: The time from which a table's agents are forecast. By default its last.
        map: A table's map. By default the one that its layout finds, if any.
        columns: A table's own names for our columns, such as `{"x": "easting"}`.
        units: The units of its columns, such as `{"time": "ms"}`.
        metadata: What a Waymo submission says of itself, such as `{"account_name": EMAIL}`.
        joint: Whether to write the worlds of `SceneForecast.joint`, and not each target's modes.
    """
    options = Adaptation(adapt_steps, support, online, step_size, support_split, support_scenes)
    of_table: dict[str, Any] = {"at": at, "map": map, "columns": columns, "units": units}

    def finished(forecaster: Forecaster) -> Forecaster:
        forecaster = forecaster.with_mode_selection(order, kept_modes, blend_modes)
        future_s = forecaster.output_window.future_s
        return forecaster if rate_hz is None else forecaster.at_rate(rate_hz, future_s)

    if (path := as_path(data)).is_file():
        _refuse_given(data, "a single file", {"split": split, "where": where})
        if scenarios := scenario_format(path):
            _refuse_given(data, scenarios.description, of_table)
        if files.absolute(as_path(out)) == files.absolute(path):
            raise InputError(f"{out}: this is the input. Give --out another file.")
        forecaster, tracks = set_up_for_file(model, path, of_table, options)
        forecasts = finished(forecaster).forecast_scenes(tracks)
    else:
        if not path.exists():
            raise InputError(
                f"{data}: no such file or folder. Name a table of tracks, or a folder that "
                "`mfjax prepare` wrote."
            )
        store = Store(data)
        _refuse_given(data, "prepared data", of_table)
        if split is None and len(store.splits) > 1:
            names = ", ".join(store.splits)
            raise InputError(f"{data}: it has several splits. Give --split: {names}.")
        forecaster, scenes, _ = set_up(model, store, split or store.splits[0], where, options)
        if rate_hz is None and isinstance(model, Forecaster) and model.output:
            rate_hz = model.output.rate_hz
        forecasts = forecast_all(finished(forecaster), scenes)
    name = format_to_write(as_path(out), format)
    forecasts = (each.joint() for each in forecasts) if joint else _with_advice(forecasts, name)
    if name == "waymo":
        metadata = {**_waymo_metadata(forecaster), **(metadata or {})}
    write_forecasts(forecasts, as_path(out), format, metadata)
    return as_path(out)


def _with_advice(forecasts: Iterable[SceneForecast], format: str) -> Iterator[SceneForecast]:
    """Says once that a submission which is scored jointly is better made of worlds."""
    is_said = False
    for forecast in forecasts:
        targets, modes = forecast.modes.shape
        is_joint = targets > 1 if format == "argoverse2" else waymo.is_joint(forecast.scene)
        if not is_said and format in ("argoverse2", "waymo") and is_joint and modes > 1:
            logger.info("This task is joint, and modes are paired by rank. Consider --joint.")
            is_said = True
        yield forecast


def _waymo_metadata(forecaster: Forecaster) -> dict[str, str]:
    """Returns what Waymo asks of an entry that the model itself can answer."""
    metadata = {
        "unique_method_name": Path(forecaster.name).name,
        "num_model_parameters": f"{math.ceil(count_parameters(forecaster) / 1000)}K",
    }
    settings = flatten(forecaster.trained.config.to_dict()) if forecaster.trained else {}
    if weights := settings.get("model.backbone.weights"):
        metadata["uses_public_model_pretraining"] = "true"
        metadata["public_model_names"] = Path(weights).name
    return metadata


def _refuse_given(data: StrPath, kind: str, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if value is not None:
            flag = name.removesuffix("s")
            raise InputError(f"{data}: this is {kind}, which takes no --{flag}. Leave it out.")
