"""`calibrate`: a model's regions, from its errors on data that it was not trained on."""

import dataclasses
import logging
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.road_map import RoadMap
from input_pipeline.store.reader import Selection, Store, Where
from input_pipeline.store.records import MANIFEST
from input_pipeline.store.writer import prepare
from mfjax.data.calibration import FIRST_NEW, KINDS, MIN_TRACKS, Calibration
from mfjax.data.region import LEVEL
from mfjax.evaluation.calibrated_folder import CalibratedFolder
from mfjax.evaluation.caveats import scenes_trained_on
from mfjax.evaluation.held_out import Source, held_out
from mfjax.evaluation.setup import warn_of_map_misfit
from mfjax.inference.forecaster import Forecaster
from mfjax.inference.loading import load
from mfjax.runs.catalogue import PHYSICS_MODELS

logger = logging.getLogger(__name__)

Data = StrPath | Selection


def calibrate(
    model: StrPath | Forecaster,
    data: Data | Store | Sequence[Data | Store],
    *,
    out: StrPath | None = None,
    split: str | None = None,
    where: Where = None,
    max_targets: int = 20_000,
    overwrite: bool = False,
    map: StrPath | RoadMap | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Forecaster:
    """Returns the model calibrated on held-out data, so that its forecasts have a `region`.

    The method is split conformal prediction, with the finite-sample correction. The first 32 modes
    are read as Student's t distributions with 4 degrees of freedom. A true position's score is the
    share of their probability that lies at higher density, which compares between easy and hard
    targets. Its quantiles are kept for each step and each kind of target, and are interpolated in
    time for forecasts at another rate.

    Road users seen for under half a second are newcomers, with or without a heading. To calibrate
    those kinds, up to 1,000 moving targets of each data are forecast again with so short a past.

    A kind with fewer than 20 tracks, or too few for the level, takes the scores of all classes that
    move as it does, or else of all targets. With fewer than 20 tracks, its regions are never
    smaller than the model's were. A level needs at least level / (1 - level) targets, and is at
    most 0.9999. Beyond that, or beyond the last recorded step, a region is the whole plane.

    Args:
        model: A run folder, an export, a model's name, or what `load` returned. A physics model's
            name takes the window of the first data.
        data: Prepared data, a table of tracks or a folder of them, or what `Store.select` returned.
            Of several, each that has 500 targets of a kind has an equal say in that kind.
        out: A folder that then serves as a MODEL. It becomes an export with a `calibration.json`,
            or holds that file alone for a physics model. If it is the model's own folder, only the
            file is added.
        split: The split of prepared data. By default `val`, or the only one.
        where: `TAG=PATTERN` conditions that select the scenes.
        max_targets: About how many are forecast of each data, from presents drawn at random.
        overwrite: Whether to replace another calibration or export at `out`.
        map: A table's map. It, `columns` and `units` are as in `predict`.
    """
    sources = _listed(data)
    if max_targets < 1:
        raise InputError(f"--max-targets must be 1 or more, not {max_targets}.")
    reading = {"map": map, "columns": columns, "units": units}
    _check_options(sources, split, reading)
    forecaster = model if isinstance(model, Forecaster) else load(model)
    folder = None if out is None else CalibratedFolder.checked(model, forecaster, out, overwrite)
    with tempfile.TemporaryDirectory() as scratch:
        opened = [
            _of_tables(source, forecaster, reading, Path(scratch, str(number)), where)
            if _is_tables(source)
            else _of_store(source, split, where)
            for number, source in enumerate(sources)
        ]
        if isinstance(model, str) and model in PHYSICS_MODELS:
            forecaster = load(model, window=opened[0].window)
        calibration = _fit(forecaster, opened, max_targets)
    _check_reach(calibration)
    forecaster = dataclasses.replace(forecaster, calibration=calibration)
    return folder.write(forecaster) if folder else forecaster


def _listed(data: Any) -> list[Data]:
    is_several = isinstance(data, Sequence | Iterator) and not isinstance(data, str | Selection)
    sources = [x.path if isinstance(x, Store) else x for x in (data if is_several else [data])]
    if not sources:
        raise InputError("There is no data to calibrate on. Name prepared data, or tracks.")
    for source in sources:
        if not isinstance(source, str | os.PathLike | Selection):
            raise InputError(
                f"`calibrate` reads files, and was given a {type(source).__name__}. Save a table "
                "as CSV or Parquet, or scenes with `mfjax.data.write`, and name that."
            )
    return sources


def _is_tables(source: Data) -> bool:
    if isinstance(source, Selection) or files.is_cloud(source):
        return False
    if not (path := as_path(source)).exists():
        raise InputError(
            f"{source}: no such file or folder. Name a table of tracks, or a folder that "
            "`mfjax prepare` wrote."
        )
    return not (path / MANIFEST).is_file()


def _check_options(sources: Sequence[Data], split: str | None, reading: Mapping[str, Any]) -> None:
    are_tables = [_is_tables(source) for source in sources]
    if split is not None and all(are_tables):
        raise InputError("All of a table of tracks is used, so it takes no --split. Leave it out.")
    given = [name.removesuffix("s") for name, value in reading.items() if value is not None]
    if given and not any(are_tables):
        raise InputError(f"Prepared data takes no --{given[0]}. Leave it out.")


def _of_store(source: Data, split: str | None, where: Where) -> Source:
    if isinstance(source, Selection):
        return Source(str(source.store.path), [source.matching(where)])
    store = Store(source)
    if split is None and "val" not in store.splits and len(store.splits) > 1:
        raise InputError(f"{source}: it has no val. Give --split: {', '.join(store.splits)}.")
    split = split or ("val" if "val" in store.splits else store.splits[0])
    return Source(str(source), [store.select(split, where)])


def _of_tables(
    source: Data, model: Forecaster, reading: Mapping[str, Any], scratch: Path, where: Where
) -> Source:
    assert not isinstance(source, Selection)
    # Cut as `prepare` cuts by default, so that scenes which the model was trained on are known.
    val_share = None if model.trained_on or as_path(source).is_dir() else 0
    options = {**reading, **dataclasses.asdict(model.features.window), "val_share": val_share}
    try:
        store = prepare("csv", source, out=scratch, workers=1, **options)
    except InputError as error:
        if "--future-s" not in str(error):
            raise
        remedy = "Those are flags of `mfjax prepare csv`, whose folder serves here too."
        raise InputError(f"{error} {remedy}") from None
    parts = [store.select(split).matching(where, may_be_empty=True) for split in store.splits]
    if not any(parts):
        raise InputError(f"{source}: none of its scenes matches {where}. Change --where.")
    return Source(str(source), parts)


def _fit(model: Forecaster, sources: Sequence[Source], max_targets: int) -> Calibration:
    for source in sources:
        warn_of_map_misfit(model, source.parts[0].store.map_layers, source.name)
        if seen := sum(scenes_trained_on(model, part) for part in source.parts):
            logger.warning(
                f"{model.name} was trained on {seen} of the {sum(map(len, source.parts))} scenes "
                f"of {source.name}, so its regions will be too small. Calibrate on other data."
            )
    numbers: dict[tuple[str, str], int] = {}
    found = (held_out(model, source, max_targets, numbers) for source in sources)
    scores, scenes = zip(*found, strict=True)
    calibration = Calibration.fit(scores, model.output_window.future_times_s)
    if model.calibration:
        calibration = calibration.no_tighter_than(model.calibration)
    return dataclasses.replace(calibration, scenes=frozenset().union(*scenes))


def _check_reach(calibration: Calibration) -> None:
    reach_s, counts = calibration.reach_s(LEVEL), [calibration.tracks[kind] for kind in KINDS]
    tracks = sum(counts[:FIRST_NEW]) or sum(counts)  # Most newcomers are copies of the others.
    if not reach_s:
        raise InputError(
            f"Too few targets have a recorded future: a {LEVEL:.0%} region needs at least "
            f"{round(LEVEL / (1 - LEVEL))}. Give more data."
        )
    if reach_s < calibration.times_s[-1]:
        logger.warning(
            f"Too few futures are recorded beyond {reach_s:g} s, so later regions are the whole "
            "plane. Add data with longer tracks."
        )
    if tracks < MIN_TRACKS:
        logger.warning(
            f"The calibration rests on only {tracks} tracks, so coverage may be far from the level "
            "that is asked for. Give more data."
        )
