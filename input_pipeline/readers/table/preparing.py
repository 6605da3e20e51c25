"""Tables of tracks as data to train and evaluate on: the format `csv`, and those like it.

If the source is a folder with subfolders, those are the splits. Otherwise `train` and `val` are
made, which share no moment of any scene. `--split-by scene` holds out whole scenes, by a hash of
their names, and `--split-by time` holds out the end of each. Of files whose names differ only in
their suffix, one is read, with a warning.

A recording of over 60 s, or over four times history plus future if that is longer, is cut into
parts that do not overlap, named `SCENE_part1` and so on. It is also cut at each pause of over 60 s.
The tag `recording` holds the scene's own name.

Every 0.5 s, or at each step of a slower table, each road user that has been seen before and is
still tracked at the horizon is a target. The frames up to a target's present read no later row, so
where a present falls between two rows its position is extrapolated, as it would be live.
"""

import collections
import dataclasses
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from input_pipeline.benchmark import ETH_UCY, Benchmark, Window
from input_pipeline.errors import InputError, require_share, unknown_name
from input_pipeline.files import StrPath
from input_pipeline.readers.layouts import TableFormat
from input_pipeline.readers.table.clock import Clock, check_size
from input_pipeline.readers.table.columns import TrackColumns
from input_pipeline.readers.table.folders import UNSPLIT, find_files, read_tables
from input_pipeline.readers.table.parts import PartLoader
from input_pipeline.readers.table.rows import US, TrackTable, frame_numbers, whole_rate_hz
from input_pipeline.readers.table.sites import Surroundings, surroundings_of
from input_pipeline.readers.table.splitting import Recording, Share, TargetRule, held_out
from input_pipeline.road_map import RoadMap
from input_pipeline.source import SceneJob, Source

logger = logging.getLogger(__name__)

_SPLIT_BY = ("scene", "time")
_HISTORY_S, _FUTURE_S, _VAL_SHARE = 2.0, 3.0, 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What `prepare` takes for these formats. It describes them."""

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

    def window(self, rate_hz: float, usual: Window | None = None) -> Window:
        def whole(seconds: float) -> float:
            return math.ceil(seconds * rate_hz - 1e-6) / rate_hz

        history_s, future_s = (
            (usual.history_s, usual.future_s) if usual else (_HISTORY_S, _FUTURE_S)
        )
        return Window(
            history_s=whole(history_s) if self.history_s is None else self.history_s,
            future_s=whole(future_s) if self.future_s is None else self.future_s,
            rate_hz=rate_hz,
        )


class _Part(NamedTuple):
    split: str
    recording: Recording
    clock: Clock


def read(path: Path, options: Options, format: TableFormat | None = None) -> Source:
    """Takes a file, or a folder of them whose subfolders may be the splits."""
    return read_files(path, find_files(path, format), options, format)


def read_files(
    path: Path,
    found: Mapping[str, Sequence[Path]],
    options: Options,
    format: TableFormat | None,
    deal: Callable[[Sequence[Recording]], Iterable[Share]] | None = None,
) -> Source:
    """`deal` gives a benchmark's own splits, for files that are in none."""
    wanted = TrackColumns.parse(options.columns, options.units)
    tables, bad_files = read_tables(path, found, wanted, format)
    every = [table for own in tables.values() for table in own.values()]
    benchmark = _benchmark(every, options, format)
    recordings = {split: _recordings(own, benchmark) for split, own in tables.items()}
    shares = deal(recordings[UNSPLIT]) if deal else _shares(path, recordings, options)
    parts = [
        _Part(split, one, clock) for split, one, steps in shares for clock in one.clocks(steps)
    ]
    wants_val = set(tables) == {UNSPLIT} and options.val_share != 0 and not deal
    _check_parts(path, parts, benchmark.window, wants_val)

    sites = dict(zip(every, surroundings_of(every, options.map, bool(format)), strict=True))
    road_maps = dict.fromkeys(site.road_map for site in sites.values() if site.road_map.layers)
    names = {own: f"map{n}" if n > 1 else "map" for n, own in enumerate(road_maps, 1)}
    splits: dict[str, list[SceneJob]] = {part.split: [] for part in parts}
    splits[parts[0].split] += bad_files
    for part, load in _loaders(parts, sites):
        shared_map = names.get(sites[part.recording.table].road_map, "")
        splits[part.split].append(SceneJob(load, shared_map))
    shared_maps = {name: road_map for road_map, name in names.items()}
    return Source(benchmark=benchmark, splits=splits, shared_maps=shared_maps)


def _benchmark(
    tables: Sequence[TrackTable], options: Options, format: TableFormat | None
) -> Benchmark:
    if format and (official := format.official):
        window = options.window(options.rate_hz or official.window.rate_hz, official.window)
        return official if window == official.window else Benchmark(name="csv", window=window)
    steps_s = [table.step_s for table in tables if table.step_s]
    step_s, own_hz = float(np.median(steps_s)) if steps_s else None, tables[0].layout.rate_hz
    has_own_rate = own_hz and step_s and math.isclose(own_hz * step_s, 1)
    rate_hz = options.rate_hz or (own_hz if own_hz and has_own_rate else whole_rate_hz(step_s))
    return Benchmark(name=format.name if format else "csv", window=options.window(rate_hz))


def _rule(table: TrackTable, benchmark: Benchmark) -> TargetRule:
    if benchmark == ETH_UCY:
        return TargetRule.EVERY_WHOLE_WINDOW
    is_listed = benchmark.name != "csv" and table.rows.is_target is not None
    return TargetRule.LISTED if is_listed else TargetRule.TRACKED


def _recordings(tables: Mapping[str, TrackTable], benchmark: Benchmark) -> list[Recording]:
    """In a folder, scenes are named after their file, since other files may use the same names."""
    recordings = []
    for file, table in tables.items():
        for name, rows in table.scenes():
            if file:
                name = file if name == Path(file).name else f"{file}/{name}"
            recordings.append(
                Recording(name, table, rows, benchmark.window, _rule(table, benchmark))
            )
    return recordings


def _shares(
    path: Path, recordings: Mapping[str, Sequence[Recording]], options: Options
) -> Iterator[Share]:
    """Yields which steps of which recording go to which split."""
    if set(recordings) != {UNSPLIT}:
        if options.split_by or options.val_share is not None:
            raise InputError(
                f"{path}: its subfolders are its splits. Leave out --split-by and --val-share."
            )
        yield from ((split, one, one.steps) for split, own in recordings.items() for one in own)
        return
    share = _VAL_SHARE if options.val_share is None else options.val_share
    usable = [one for one in recordings[UNSPLIT] if any(one.clocks(one.steps))]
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


def _loaders(
    parts: Sequence[_Part], sites: Mapping[TrackTable, Surroundings]
) -> Iterator[tuple[_Part, PartLoader]]:
    by_recording = collections.defaultdict(list)
    for part in parts:
        by_recording[part.recording].append(part)
    for recording, own in by_recording.items():
        clocks = list(dict.fromkeys(part.clock for part in own))  # Folds have some in common.
        numbers = frame_numbers(recording.rows, np.concatenate([c.times_us for c in clocks]))
        ends = np.cumsum([clock.frames for clock in clocks])
        table, loaders = recording.table, {}
        _, lights, tags = sites[table]
        for number, (clock, frames) in enumerate(
            zip(clocks, np.split(numbers, ends), strict=False), 1
        ):
            rows = clock.readable(recording.rows)
            agents = np.unique(rows.agent)
            loaders[clock] = PartLoader(
                id=recording.id if len(clocks) == 1 else f"{recording.id}_part{number}",
                tags={"recording": recording.id, **tags, **table.tags(recording.rows)},
                clock=clock,
                rows=rows,
                ids=dict(zip(agents.tolist(), table.track_ids[agents], strict=True)),
                frame_numbers=frames,
                window=recording.window,
                rule=recording.rule,
                repeats_last_step=table.layout.heading_chord_m == 0,
                traffic_lights=lights.at(clock.times_us / US) if lights else None,
            )
        yield from ((part, loaders[part.clock]) for part in own)
