"""The forecast CSV: a row for each target, mode and step, in the source's frame and ids.

It is UTF-8. For a table of tracks, `frame` is the table's own, or else the place of the present
among the scene's distinct times. `time` is in seconds, which for dates count from 1970. `x` and `y`
are the agent's centre in metres, and a table in degrees gets `longitude` and `latitude` too.

`score` needs only `scene,frame,track_id,mode,step,x,y`, in any order of rows and columns. It orders
modes by `rank`, else `probability`, else `mode`, and takes up to 1,000. It reads the steps as being
at the data's rate.

An id that a spreadsheet would run as a formula gets an apostrophe before it, which `score` removes.
`score` also matches an id that was saved as a number, such as `7` for `007`, unless that could be
two targets. Ids that became dates, or were rounded to 15 digits, are lost.
"""

import csv
import functools
import io
import itertools
import logging
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.scene import Scene
from input_pipeline.source_frame import projection_of, y_sign
from input_pipeline.tables import Table, as_spreadsheet_text, read_table
from input_pipeline.tables.spreadsheets import spreadsheet_value
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import MAX_MODES, Format
from mfjax.formats.loaded import MAX_COORDINATE_M, LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_bytes

logger = logging.getLogger(__name__)

_HEADER = "scene,frame,track_id,mode,rank,step,time,x,y,probability"
_DEGREES = ",longitude,latitude"
_REQUIRED = ("scene", "frame", "track_id", "mode", "step", "x", "y")
_ROUNDED_ID = r"(?i)\d[.,]\d+e\+\d+|\d{15}0+|\d+[-/.]\w+[-/.]\d+|\d+-[a-z]{3}"
_ROUNDED_HINT = (
    " A spreadsheet may have turned ids into dates or rounded numbers: import them as text."
)

_Key = tuple[str, int, str]


def write(forecasts: Iterable[SceneForecast], file: TextIO) -> None:
    first = list(itertools.islice(forecasts := iter(forecasts), 1))
    has_degrees = any(projection_of(forecast.scene.tags) for forecast in first)
    file.write(_HEADER + _DEGREES * has_degrees + "\n")
    for forecast in itertools.chain(first, forecasts):
        scene = forecast.scene
        steps = np.arange(1, forecast.xy_m.shape[2] + 1)
        for row, (agent, frame) in enumerate(scene.targets.tolist()):
            target = _cells(scene.id, scene.frame_number(frame), scene.tracks.ids[agent])
            # From the present and the rate: the future's own timestamps are not known yet.
            times_s = (scene.time_s[frame] + steps / forecast.rate_hz).round(6).tolist()
            whens = [f"{step},{time_s}" for step, time_s in enumerate(times_s, 1)]
            for rank, mode in enumerate(forecast.modes[row][forecast.modes[row] >= 0].tolist()):
                known, xy_m = forecast.probabilities, forecast.xy_m[row, rank]
                probability = "" if known is None else f"{known[row, rank]:.9g}"
                ends = _degree_cells(scene, xy_m) if has_degrees else [""] * len(steps)
                points = _in_other_axes(scene, agent, frame, xy_m).tolist()
                file.writelines(
                    f"{target},{mode},{rank},{when},{x:.6f},{y:.6f},{probability}{end}\n"
                    for when, (x, y), end in zip(whens, points, ends, strict=True)
                )


def _in_other_axes(scene: Scene, agent: int, frame: int, xy_m: np.ndarray) -> np.ndarray:
    """Takes positions from the scene's axes to its source's, or back."""
    return xy_m * (1, y_sign(scene.tags))


def _degree_cells(scene: Scene, xy_m: np.ndarray) -> list[str]:
    if not (projection := projection_of(scene.tags)):
        return [",,"] * len(xy_m)
    return [f",{lon:.9f},{lat:.9f}" for lon, lat in projection.to_degrees(xy_m).tolist()]


def _cells(scene: str, frame: int, track: str) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([as_spreadsheet_text(scene), frame, as_spreadsheet_text(track)])
    return line.getvalue().removesuffix("\r\n")


def read(path: Path, steps: int) -> LoadedForecasts:
    """Reads rows in any order. Modes go by `rank`, else `probability`, else `mode`."""
    table = read_table(path, _REQUIRED, optional=("rank", "probability"))
    if not len(table):
        raise InputError(f"{path}: it has no forecasts below its header. Write the file again.")
    if not table.ends_in_newline:
        logger.warning(f"{path} does not end in a line break. Check that it is not cut off.")
    scene_names, scenes = table.labels("scene")
    track_names, tracks = table.labels("track_id")
    if "" in track_names:
        table.require(tracks != track_names.index(""), "track_id", "the id of a target")
    frames, modes = table.integers("frame", limit=2**53), table.integers("mode")
    rows = _rows_by_mode(table, np.stack([scenes, frames, tracks, modes]), steps)
    xy_m = np.stack([table.numbers(axis, MAX_COORDINATE_M)[rows] for axis in "xy"], axis=-1)
    probabilities, ranks = (_of_each_mode(table, name, rows) for name in ("probability", "rank"))

    firsts = rows[:, 0]
    owners = np.stack([scenes[firsts], frames[firsts], tracks[firsts]], axis=-1)
    starts = np.flatnonzero(np.diff(owners, axis=0, prepend=-1).any(axis=1))
    preference = (
        ranks if ranks is not None else modes[firsts] if probabilities is None else -probabilities
    )
    targets: dict[Hashable, Modes] = {}
    for start, end in zip(starts, [*starts[1:], len(owners)], strict=True):
        scene, frame, track = owners[start].tolist()
        key = _key(scene_names[scene], frame, track_names[track])
        if key in targets:
            raise table.error(firsts[start], "this track's id is spelt in two ways. Keep to one.")
        if end - start > MAX_MODES:
            raise table.error(firsts[start], f"this target has over {MAX_MODES} modes. Keep fewer.")
        order = start + np.argsort(preference[start:end], kind="stable")
        targets[key] = Modes(xy_m[order], None if probabilities is None else probabilities[order])
    is_rounded = any(re.fullmatch(_ROUNDED_ID, name) for name in (*scene_names, *track_names))
    return LoadedForecasts(
        path, targets, _Matcher(path, targets), _in_other_axes, hint=_ROUNDED_HINT * is_rounded
    )


def _rows_by_mode(table: Table, keys: np.ndarray, steps: int) -> np.ndarray:
    """Returns the table's row for each mode and step, sorted by the keys."""
    step = table.integers("step")
    if (outside := (step < 1) | (step > steps)).any():
        row = int(outside.argmax())
        raise table.error(row, f"step is {step[row]}. Number this data's steps from 1 to {steps}.")
    order = np.lexsort([step, *keys[::-1]])
    is_first = np.concatenate([[True], np.diff(keys[:, order], axis=1).any(axis=0)])
    if (repeated := ~is_first & (np.diff(step[order], prepend=0) == 0)).any():
        row = int(order[repeated.argmax()])
        raise table.error(
            row,
            "this target, mode and step is given twice. Remove the duplicate, or check whether a "
            "spreadsheet has made one id of two, as it does of 007 and 7.",
        )
    starts = np.flatnonzero(is_first)
    counts = np.diff(starts, append=len(order))
    if (short := counts < steps).any():
        if step.max() < steps:
            raise InputError(
                f"{table.path}: its horizon is {step.max()} steps, and this data is scored on "
                f"{steps}. Forecast them all."
            )
        row = int(order[starts[short.argmax()]])
        mode, track = (table.columns[name][row].as_py() for name in ("mode", "track_id"))
        raise table.error(
            row,
            f"mode {mode} of track {track} has {counts[short.argmax()]} of its {steps} steps. "
            "Check the ids for slips, and whether the file is cut off.",
        )
    return order.reshape(-1, steps)


def _of_each_mode(table: Table, name: str, rows: np.ndarray) -> np.ndarray | None:
    if not table.has(name):
        return None
    values = table.numbers(name)[rows]
    if (differs := values != values[:, :1]).any():
        row = int(rows[differs][0])
        raise table.error(row, f"{name} changes within a mode. Give all its steps the same.")
    return values[:, 0]


def _key(scene: str, frame: int, track: str) -> _Key:
    scene, track = (unicodedata.normalize("NFC", name.strip()) for name in (scene, track))
    # Data frames turn whole-number ids into floats, so that 3 comes back as 3.0.
    return scene, frame, re.sub(r"^(-?\d+)\.0+$", r"\1", track)


class _Matcher:
    """Finds a target's key: by its ids as they are, or else as a spreadsheet leaves them."""

    def __init__(self, path: Path, keys: Collection[Any]):
        self._path, self._keys = path, keys
        self._claims: dict[_Key, _Key] = {}

    def __call__(self, scene: Scene, agent: int, frame: int) -> _Key:
        wanted = _key(scene.id, scene.frame_number(frame), scene.tracks.ids[agent])
        key = wanted if wanted in self._keys else self._by_value.get(_value(wanted), wanted)
        if (other := self._claims.setdefault(key, wanted)) != wanted:
            raise InputError(
                f"{self._path}: scene {key[0]}, track {key[2]} may be either track {other[2]} of "
                f"{other[0]} or track {wanted[2]} of {wanted[0]}, and the other is missing. Write "
                "the file again, and in a spreadsheet import its ids as text."
            )
        return key

    @functools.cached_property
    def _by_value(self) -> dict[Hashable, _Key]:
        return {_value(key): key for key in self._keys}


def _value(key: _Key) -> Hashable:
    scene, frame, track = key
    return spreadsheet_value(scene), frame, spreadsheet_value(track)


def _recognises(path: Path) -> bool:
    return opening_bytes(path).startswith(
        tuple(f"{_HEADER}{more}\n".encode() for more in ("", _DEGREES))
    )


FORMAT = Format(write=write, read=read, recognises=_recognises)
