"""The scenes of a table at one moment, to forecast from."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath
from input_pipeline.readers.table import checks
from input_pipeline.readers.table.clock import HEADING_MEMORY_S, Clock, tracks_on
from input_pipeline.readers.table.reading import read_tracks
from input_pipeline.readers.table.rows import US, Rows, frame_numbers, whole_rate_hz
from input_pipeline.readers.table.sites import surroundings_of
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene

logger = logging.getLogger(__name__)

_MAX_FRAMES, _MAX_LOOKBACK_STATES = 100_000, 5_000_000


def read_scenes(
    table: Any,
    *,
    at: object = None,
    map: StrPath | RoadMap | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    rate_hz: float | None = None,
    past_s: float = 2.0,
) -> list[Scene]:
    """Returns a table's scenes up to the present. Their targets are the agents present then.

    Args:
        table: A file of tracks, a pandas, Polars or Arrow table, or a dict of columns.
        at: The present, written as the table's times are. By default each scene's last time.
            No later row has any effect.
        map: A map's file, or a `RoadMap`. By default the one that the table's layout finds.
        columns: The table's name for a column, where it is an unusual one: `{"x": "east"}`.
        units: Those of columns that are not in seconds, metres and radians: `{"time": "ms"}`.
        rate_hz: That of the scenes' frames. By default the table's own, as a whole number.
        past_s: How far back the frames reach.
    """
    return read_with_lookback(table, at, map, columns, units, rate_hz, past_s, lookback_s=0)


def read_with_lookback(
    table: Any,
    at: object,
    map: StrPath | RoadMap | None,
    columns: Mapping[str, str] | None,
    units: Mapping[str, str] | None,
    rate_hz: float | None,
    past_s: float,
    lookback_s: float,
) -> list[Scene]:
    """Also reads up to `lookback_s` before `past_s`, for a memory that can cope with jumps."""
    if not (rate_hz is None or 0 < rate_hz <= 1000) or not past_s >= 0:
        raise InputError("rate_hz must be above 0 and at most 1,000, and past_s 0 or more.")
    tracks, at_us = read_tracks(table, columns, units, until=at)
    ((road_map, lights, tags),) = surroundings_of([tracks], map)
    rate_hz = rate_hz or whole_rate_hz(tracks.step_s)
    if past_s * rate_hz > _MAX_FRAMES:
        raise InputError(f"past_s is over {_MAX_FRAMES:,} frames at {rate_hz:g} Hz. Shorten it.")

    scenes = []
    is_own = np.array([id not in tracks.neighbours for id in tracks.track_ids])
    for name, rows in tracks.scenes():
        last_us = int(rows.time_us[is_own[rows.agent]].max(initial=rows.time_us[0]))
        clock = Clock.ending_at(last_us if at_us is None else at_us, past_s, rate_hz)
        if not len(recent := clock.readable(rows)):
            continue
        checks.refuse_jumps(tracks, rows.between(clock.times_us[0], clock.anchor_us))
        if lookback_s:
            clock = _reaching_back(clock, rows, lookback_s, f"{tracks.name}, scene {name}")
            recent = clock.readable(rows)
        repeats_last_step = tracks.layout.heading_chord_m == 0
        states = tracks_on(clock, recent, tracks.track_ids, tracks.name, repeats_last_step)
        is_neighbour = np.array([id in tracks.neighbours for id in states.ids], bool)
        is_target = states.valid[:, -1] & ~is_neighbour
        if len(agents := np.flatnonzero(is_target)):
            scene = Scene(
                id=name,
                time_s=clock.times_us / US,
                tracks=states,
                targets=np.stack([agents, np.full_like(agents, clock.frames - 1)], axis=-1),
                road_map=road_map,
                tags=tags | tracks.tags(rows),
                traffic_lights=lights.at(clock.times_us / US) if lights else None,
                frame_numbers=tuple(frame_numbers(rows, clock.times_us).tolist()),
            )
            scenes.append(scene)
    if not scenes:
        last = tracks.describe_time(tracks.rows.time_us.max())
        raise InputError(
            f"{tracks.name}: no agent is present at {at}; the last row before that is at {last}. "
            "Give --at a time of the table, in the table's own unit."
        )
    return scenes


def _reaching_back(clock: Clock, rows: Rows, lookback_s: float, place: str) -> Clock:
    """Goes no further than the first row, or than memory allows."""
    past_s = (clock.frames - 1) / clock.rate_hz
    extra_s = wanted_s = min(lookback_s, (clock.times_us[0] - rows.time_us[0]) / US)
    while extra_s > 1 / clock.rate_hz:
        longer = Clock.ending_at(clock.anchor_us, past_s + extra_s, clock.rate_hz)
        agents = len(np.unique(longer.readable(rows).agent))
        if agents * (longer.frames + HEADING_MEMORY_S * clock.rate_hz) <= _MAX_LOOKBACK_STATES:
            if extra_s < wanted_s:
                logger.warning(
                    f"{place}: it has so many tracks that only its last {extra_s:.0f} s are "
                    "watched. A stream can watch it all."
                )
            return longer
        extra_s *= 0.8
    return clock
