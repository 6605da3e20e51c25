"""From a file or data frame to a `TrackTable` that has passed its checks."""

import dataclasses
import functools
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.readers.table import checks
from input_pipeline.readers.table.classes import classes_of
from input_pipeline.readers.table.columns import TrackColumns
from input_pipeline.readers.table.rows import Rows, TrackTable
from input_pipeline.readers.table.times import TimeColumn
from input_pipeline.readers.table.units import Units
from input_pipeline.tables.delimited import read_delimited
from input_pipeline.tables.frames import is_parquet, read_frame, read_parquet
from input_pipeline.tables.table import Table

logger = logging.getLogger(__name__)

SUFFIXES = (".csv", ".tsv", ".parquet", ".pq")
MAX_ROWS = 20_000_000
MAX_COORDINATE_M = 1e8
_MAX_SIZE_M = 200.0
_UNNAMED_SCENE = "tracks"


def read_tracks(
    source: Any,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    until: object = None,
) -> tuple[TrackTable, int | None]:
    """Returns the rows up to `until`, which is written as the table's times are, and that time."""
    tracks, until_us = _read_unsorted(source, TrackColumns.parse(columns, units), until)
    rows = tracks.rows
    order = np.lexsort((rows.agent, rows.time_us, rows.scene))
    is_wanted = ~np.isnan(rows.point_m)
    if not is_wanted.any():
        raise InputError(f"{tracks.name}: no row has a position. Fill in x and y.")
    if until_us is not None:
        is_wanted &= rows.time_us <= until_us
    if not is_wanted.any():
        first = tracks.describe_time(rows.time_us.min())
        raise InputError(f"{tracks.name}: it starts at {first}, after --at. Choose a later time.")
    rows = rows[order[is_wanted[order]]]
    if not _counts_frames(rows):
        rows = dataclasses.replace(rows, frame=None)
    tracks = checks.without_repeats(dataclasses.replace(tracks, rows=rows))
    checks.check_units(tracks)
    return tracks, until_us


def _read_unsorted(
    source: Any, wanted: TrackColumns, until: object
) -> tuple[TrackTable, int | None]:
    table = open_table(source, wanted)
    if not len(table):
        raise InputError(f"{table.path}: it has no rows below its header. Add some tracks.")
    units = wanted.units_in(table.headers)
    times = TimeColumn.read(table, units)
    return parse_table(table, times, units), None if until is None else times.notation.parse(until)


def parse_table(table: Table, times: TimeColumn, units: Units) -> TrackTable:
    """Returns the rows in the table's own order. Those without a position have NaN.

    It uses the table up.
    """
    points_m = _points_m(table, units)
    table.release("time", "x", "y")
    stem = table.path.stem if not isinstance(table.path, str) else _UNNAMED_SCENE
    scene_ids, scene = (
        _ids(table, "scene") if table.has("scene") else ([stem], np.zeros(len(table), np.int32))
    )
    track_ids, agent = _ids(table, "track_id")
    table.release("scene", "track_id")
    locations, location = table.labels("location") if table.has("location") else ([], None)
    rows = Rows(
        row=np.arange(len(table), dtype=np.int32),
        scene=scene,
        agent=agent,
        time_us=times.values_us,
        point_m=points_m,
        heading_rad=_headings_rad(table, units),
        kind=_classes(table),
        length_m=_sizes_m(table, "length", units),
        width_m=_sizes_m(table, "width", units),
        frame=_frames(table),
        location=location,
    )
    table.release(*table.headers)
    return TrackTable(
        name=str(table.path),
        rows=rows,
        scene_ids=scene_ids,
        track_ids=np.array(track_ids, object),
        locations=locations,
        units=units,
        place=functools.cache(table.place),
        describe_time=times.notation.describe,
        has_dates=bool(times.notation.date_order),
    )


def open_table(source: Any, wanted: TrackColumns) -> Table:
    if not isinstance(source, str | os.PathLike):
        return read_frame(source, wanted, MAX_ROWS)
    path: Path = files.as_path(source)
    return (read_parquet if is_parquet(path) else read_delimited)(path, wanted, MAX_ROWS)


def _ids(table: Table, name: str) -> tuple[list[str], np.ndarray]:
    """Sorts the ids, so that nothing depends on the order of the rows."""
    ids, places = table.labels(name)
    if "" in ids:
        table.require(places != ids.index(""), name, "a name or a number")
    order = sorted(range(len(ids)), key=ids.__getitem__)
    return [ids[place] for place in order], np.argsort(order).astype(np.int32)[places]


def _points_m(table: Table, units: Units) -> np.ndarray:
    points_m = np.empty(len(table), complex)
    for axis, part in (("x", points_m.real), ("y", points_m.imag)):
        metres = units.metres(axis)
        part[:] = metres * table.numbers(axis, MAX_COORDINATE_M / metres, blanks=True)
    lacks_x, lacks_y = np.isnan(points_m.real), np.isnan(points_m.imag)
    table.require(~lacks_x | lacks_y, "x", "a number, or leave y empty too")
    table.require(~lacks_y | lacks_x, "y", "a number, or leave x empty too")
    if lacks_x.any():
        place, count = table.place(int(lacks_x.argmax())), lacks_x.sum()
        logger.warning("%s: x and y are empty. Such rows (%d) count as gaps.", place, count)
    return points_m


def _headings_rad(table: Table, units: Units) -> np.ndarray | None:
    if not table.has("heading"):
        return None
    headings = table.numbers("heading", blanks=True)
    if "heading" not in units.stated and (is_large := abs(headings) > 2 * np.pi + 0.01).any():
        row = int(is_large.argmax())
        raise table.error(
            row,
            f"{table.headers['heading']} is {headings[row]:g}, over a full turn in radians. Give "
            "--unit heading=deg for degrees anticlockwise from +x, heading=compass for degrees "
            "clockwise from +y, or heading=rad.",
        )
    return units.radians(headings)


def _classes(table: Table) -> np.ndarray | None:
    if not table.has("type"):
        return None
    names, places = table.labels("type")
    return classes_of(names, table.path)[places]


def _frames(table: Table) -> np.ndarray | None:
    try:
        return table.integers("frame", limit=2**53) if table.has("frame") else None
    except InputError:  # In ROS, frame_id names the coordinates.
        return None


def _counts_frames(rows: Rows) -> bool:
    """Whether `frame` rises with each scene's time, and does not start again for each track."""
    if rows.frame is None:
        return False
    steps = np.diff(rows.frame)[np.diff(rows.scene) == 0]
    return bool((steps >= 0).all() and (steps.any() or not np.diff(rows.time_us).any()))


def _sizes_m(table: Table, name: str, units: Units) -> np.ndarray | None:
    if not table.has(name):
        return None
    sizes_m = table.numbers(name, blanks=True) * units.metres(name)
    expected = f"at most {_MAX_SIZE_M:g} m, or give its unit, like --unit {name}=cm"
    table.require(~(sizes_m > _MAX_SIZE_M), name, expected)
    return np.where(sizes_m > 0, sizes_m, np.nan).astype(np.float32)  # Trackers write 0 or -1.
