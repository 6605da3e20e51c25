"""The format `csv`: tables of tracks as data to train and evaluate on."""

import collections
import dataclasses
import functools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from input_pipeline.benchmark import Benchmark, Window
from input_pipeline.errors import InputError, require_share, unknown_name
from input_pipeline.files import StrPath
from input_pipeline.readers.common.folders import find_splits
from input_pipeline.readers.table.clock import Clock, check_size
from input_pipeline.readers.table.maps import map_for
from input_pipeline.readers.table.parts import PartLoader
from input_pipeline.readers.table.reading import MAX_ROWS, SUFFIXES, read_tracks
from input_pipeline.readers.table.rows import TrackTable, frame_numbers, whole_rate_hz
from input_pipeline.readers.table.splitting import Recording, held_out
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.source import SceneJob, Source

logger = logging.getLogger(__name__)

_MAP = "map"
_UNSPLIT = "all"
_SPLIT_BY = ("scene", "time")
_SPLITS = {name: name for name in ("train", "train_val", "val", "test")} | {"validation": "val"}
_HISTORY_S, _FUTURE_S, _VAL_SHARE = 2.0, 3.0, 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What `prepare` takes for this format. It describes them."""

    columns: Mapping[str, str] | None = None
    units: Mapping[str, str] | None = None
    map: StrPath | RoadMap | None = None
    rate_hz: float | None = None
    history_s: float | None = None
    future_s: float | None = None
    split_by: str | None = None
    val_share: float | None = None

    def __post_init__(self) -> None:
        if self.split_by not in (None, *_SPLIT_BY):
            raise unknown_name("way to split", self.split_by, _SPLIT_BY, "--split-by")
        if self.val_share is not None:
            require_share(self, "val_share")
        if self.rate_hz is not None:
            if not 0 < self.rate_hz <= 1000:
                raise InputError(f"rate_hz must be above 0 and at most 1,000, not {self.rate_hz}.")
            self.window(self.rate_hz)

    def window(self, rate_hz: float) -> Window:
        def whole(seconds: float) -> float:
            return math.ceil(seconds * rate_hz - 1e-6) / rate_hz

        return Window(
            history_s=whole(_HISTORY_S) if self.history_s is None else self.history_s,
            future_s=whole(_FUTURE_S) if self.future_s is None else self.future_s,
            rate_hz=rate_hz,
        )


class _Part(NamedTuple):
    split: str
    recording: Recording
    clock: Clock


def read(path: Path, options: Options) -> Source:
    """Takes a file, or a folder of them whose subfolders, if it has any, are the splits."""
    tables, bad_files = _read_files(path, options)
    every = [table for own in tables.values() for table in own.values()]
    steps_s = [table.step_s for table in every if table.step_s]
    rate_hz = options.rate_hz or whole_rate_hz(float(np.median(steps_s)) if steps_s else None)
    window = options.window(rate_hz)
    recordings = {split: _recordings(own, window) for split, own in tables.items()}
    parts = [
        _Part(split, recording, clock)
        for split, recording, steps in _shares(path, recordings, options)
        for clock in recording.clocks(steps)
    ]
    _check_parts(path, parts, window, wants_val=_UNSPLIT in tables and options.val_share != 0)

    road_map = map_for(every, options.map)
    splits = collections.defaultdict(list, {parts[0].split: bad_files})
    for split, load in _loaders(parts):
        splits[split].append(SceneJob(load, shared_map=_MAP if road_map.layers else ""))
    return Source(
        benchmark=Benchmark(name="csv", window=window),
        splits=dict(splits),
        shared_maps={_MAP: road_map} if road_map.layers else {},
    )


def _read_files(
    path: Path, options: Options
) -> tuple[dict[str, dict[str, TrackTable]], list[SceneJob]]:
    """Returns each split's tables by name, and for each bad file a job that `prepare` may skip."""
    if not path.is_dir():
        return {_UNSPLIT: {"": read_tracks(path, options.columns, options.units)[0]}}, []
    patterns = [f"*{spelling}" for suffix in SUFFIXES for spelling in (suffix, suffix.upper())]
    tables: dict[str, dict[str, TrackTable]] = collections.defaultdict(dict)
    errors, rows = {}, 0
    for split, names in find_splits(path, patterns, _SPLITS).items():
        for name in names:
            try:
                table, _ = read_tracks(name, options.columns, options.units)
            except InputError as error:
                errors[name] = str(error)
                continue
            stem = Path(name).relative_to(path).with_suffix("").as_posix()
            if other := tables[split].get(stem):
                logger.warning(
                    f"{other.name} is left out, because {name} differs from it only in its suffix. "
                    "If they hold different tracks, rename one."
                )
            tables[split][stem] = table
            if (rows := rows + len(table.rows)) > MAX_ROWS:
                raise InputError(
                    f"{path}: its tables are past the limit of {MAX_ROWS:,} rows. Prepare them as "
                    "several folders, and train on all with data.mix."
                )
    if not tables:
        raise InputError(next(iter(errors.values())))
    jobs = [SceneJob(functools.partial(_refuse, why), file=name) for name, why in errors.items()]
    return dict(tables), jobs


def _refuse(reason: str) -> Scene:
    raise InputError(reason)


def _recordings(tables: Mapping[str, TrackTable], window: Window) -> list[Recording]:
    """In a folder, scenes are named after their file, since other files may use the same names."""
    recordings = []
    for file, table in tables.items():
        for name, rows in table.scenes():
            if file:
                name = file if name == Path(file).name else f"{file}/{name}"
            recordings.append(Recording(name, table, rows, window))
    return recordings


def _shares(
    path: Path, recordings: Mapping[str, Sequence[Recording]], options: Options
) -> Iterator[tuple[str, Recording, range]]:
    """Yields which steps of which recording go to which split."""
    if set(recordings) != {_UNSPLIT}:
        if options.split_by or options.val_share is not None:
            raise InputError(
                f"{path}: its subfolders are its splits. Leave out --split-by and --val-share."
            )
        yield from ((split, one, one.steps) for split, own in recordings.items() for one in own)
        return
    share = _VAL_SHARE if options.val_share is None else options.val_share
    usable = [one for one in recordings[_UNSPLIT] if any(one.clocks(one.steps))]
    if options.split_by == "scene" and len(usable) == 1 and share:
        raise InputError(f"{path}: it has one scene. Use --split-by time, or add a column `scene`.")
    if options.split_by == "time" or len(usable) == 1:
        for one in usable:
            early, late = one.cut_by_time(share)
            yield from (("train", one, early), ("val", one, late))
    else:
        val = held_out([one.id for one in usable], share)
        yield from (("val" if one.id in val else "train", one, one.steps) for one in usable)


def _check_parts(path: Path, parts: Sequence[_Part], window: Window, wants_val: bool) -> None:
    needs = f"{window.history_s:g} s of history and {window.future_s:g} s of future"
    remedy = "Record for longer, or shorten --history-s and --future-s."
    if not parts:
        raise InputError(f"{path}: no scene is long enough for {needs}. {remedy}")
    if wants_val and not any(part.split == "val" for part in parts):
        logger.warning(f"{path}: it is too short to give val its own {needs}. {remedy}")
    for _, recording, clock in parts:
        check_size(clock, clock.readable(recording.rows), recording.table.name)


def _loaders(parts: Sequence[_Part]) -> Iterator[tuple[str, PartLoader]]:
    by_recording = collections.defaultdict(list)
    for part in parts:
        by_recording[part.recording].append(part)
    for recording, own in by_recording.items():
        numbers = frame_numbers(recording.rows, np.concatenate([p.clock.times_us for p in own]))
        ends = np.cumsum([part.clock.frames for part in own])
        for number, (part, frames) in enumerate(zip(own, np.split(numbers, ends), strict=False), 1):
            rows, table = part.clock.readable(recording.rows), recording.table
            agents = np.unique(rows.agent)
            loader = PartLoader(
                id=recording.id if len(own) == 1 else f"{recording.id}_part{number}",
                tags={"recording": recording.id, **table.tags(recording.rows)},
                clock=part.clock,
                rows=rows,
                ids=dict(zip(agents.tolist(), table.track_ids[agents], strict=True)),
                frame_numbers=frames,
                window=recording.window,
            )
            yield part.split, loader
