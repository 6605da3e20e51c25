"""What gives away a table that is wrong: repeated times, and motion that no road user makes.

A row that is there twice is read once. These findings stop the command:

- One track has two positions at one time. Remove one, write the times in full, or add `scene`.
- `x` and `y` look like longitude and latitude. State `--unit x=deg` or `--unit x=m`.
- Positions are in pixels. State their scale.
- There are only frame numbers. State their rate.
- No id occurs twice. Name the column of tracks, or give `--column track_id=` for one track.
- A track's rows are usually 5 s or more apart, or over a fifth of all moves are faster than
  100 m/s. State the unit of `time` or `x`.
- A track jumps further than 100 m/s would take it, by over 100 m in the history that `predict`
  reads or by 10 km anywhere. Correct the row, or give it a new id.
- A heading is over 2 pi. State its unit.
- The mark in a number such as `1,234` may be of either kind. Write it without thousands marks.

Shorter jumps are a warning, and `prepare` takes no target across one. So are headings that mostly
point away from the motion, and hints of another unit, such as agents over 4 m wide. Messages count
rows from 1 in Parquet files, and from 0 in data frames.
"""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.readers.table.columns import NAMES
from input_pipeline.readers.table.rows import US, Rows, TrackTable
from input_pipeline.readers.table.units import AXES, SECONDS
from input_pipeline.tables.headers import plain

logger = logging.getLogger(__name__)

MAX_SPEED_MPS = 100.0
_NOISE_M = 0.5
GLITCH_M = 100.0  # No tracker's slip is longer.
_ELSEWHERE_M = 10_000.0
_WRONG_UNIT_SHARE = 0.2
_SLOWEST_STEP_S = 5.0
_SAME_PLACE_M = 1e-3
_MAX_DEGREES_PER_S = 2e-3
_CLEARLY_MOVING_MPS = 2.0
_TOLERATED_CLASH_SHARE = 1 / 3  # Two recordings in one scene would give a half.
_LONGEST_SNAPSHOT_S = 0.15
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}
_ID_NAMES = set(map(plain, NAMES["track_id"].split()))


def check_ids(tracks: TrackTable, header: Sequence[str], is_given: bool) -> None:
    """Refuses ids that number the rows, and one track that is clearly several."""
    rows = tracks.rows
    same_scene = np.diff(rows.scene) == 0
    if is_given or not same_scene.any():
        return
    steps_us = np.diff(rows.time_us)[same_scene]
    if not tracks.id_header:
        is_repeat = (np.diff(rows.time_us) == 0) & same_scene
        if (abs(np.diff(rows.point_m)[is_repeat]) > _SAME_PLACE_M).any():
            raise InputError(
                f"{tracks.name}: it has several positions at one time, and no column named "
                f"track_id. Its header reads {', '.join(header)[:200]}. Say which tells the tracks "
                "apart, like --column track_id=NAME. If there is one track, write times in full."
            )
        return
    is_snapshot = steps_us.sum() <= _LONGEST_SNAPSHOT_S * US * len(tracks.scene_ids)
    if tracks.step_s is None and np.count_nonzero(steps_us) > 1 and not is_snapshot:
        others = [name for name in header if plain(name) in _ID_NAMES - {plain(tracks.id_header)}]
        raise InputError(
            f"{tracks.name}: no id occurs twice, so its ids seem to be row numbers."
            f"{_degrees_too(tracks)} Choose a column that names agents and not rows, like "
            f"--column track_id={others[0] if others else 'NAME'}, or give "
            "--column track_id= if all rows are one track."
        )


def _degrees_too(tracks: TrackTable) -> str:
    rows = tracks.rows
    steps = _Steps(dataclasses.replace(rows, agent=np.zeros_like(rows.agent)))
    advice = " Also, x and y look like longitude and latitude in degrees, which need --unit x=deg."
    return advice * _look_like_degrees(tracks, steps)


def without_totals(tracks: TrackTable) -> TrackTable:
    """Drops a row that a spreadsheet has added up, which would pass for a track of the future."""
    rows = tracks.rows
    named = [place for place, id in enumerate(tracks.track_ids) if id.lower() in _TOTALS]
    lone = [place for place in named if np.count_nonzero(rows.agent == place) == 1]
    is_total = np.isin(rows.agent, lone)
    if not is_total.any() or is_total.all():
        return tracks
    logger.warning(
        "%s seems to be no track, and is left out.", _about(tracks, rows, int(is_total.argmax()))
    )
    return dataclasses.replace(tracks, rows=rows[~is_total])


def without_repeats(tracks: TrackTable) -> TrackTable:
    """Drops rows that are there twice, and refuses two positions for one track at one time."""
    rows = tracks.rows
    is_repeat = (np.diff(rows.time_us) == 0) & (np.diff(rows.agent) == 0)
    repeats = np.flatnonzero(is_repeat & (np.diff(rows.scene) == 0)) + 1
    if not len(repeats):
        return tracks
    clashes = repeats[abs(rows.point_m[repeats] - rows.point_m[repeats - 1]) > _SAME_PLACE_M]
    if len(clashes):
        second = clashes[rows.row[clashes].argmin()]
        finding = (
            f"{_about(tracks, rows, second)} has two positions at the time "
            f"{tracks.describe_time(rows.time_us[second])}; the other is at "
            f"{tracks.place(rows.row[second - 1])}."
        )
        if not tracks.layout.repeats_times or len(clashes) > _TOLERATED_CLASH_SHARE * len(rows):
            raise InputError(
                f"{finding} Remove the duplicate. If times were rounded, write them in full; if "
                "ids repeat across recordings, add a column `scene`."
            )
        logger.warning("%s Of such rows (%d), the first is read.", finding, len(clashes))
    return dataclasses.replace(tracks, rows=rows[np.delete(np.arange(len(rows)), repeats)])


def check_units(tracks: TrackTable) -> None:
    if tracks.step_s is None:
        return
    steps = _Steps(tracks.rows)
    _check_time_unit(tracks, steps, tracks.step_s)
    _check_for_degrees(tracks, steps)
    _check_speeds(tracks, steps)
    _check_headings(tracks, steps)


def refuse_jumps(tracks: TrackTable, rows: Rows) -> None:
    """Refuses even one long jump, for rows that a forecast is about to be made from."""
    _refuse_jumps(tracks, _Steps(rows), GLITCH_M)


def jumps(rows: Rows, beyond_m: float = _NOISE_M) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows before and after each step that is over `beyond_m` too long to be true."""
    steps = _Steps(rows)
    is_jump = steps.excess_m > beyond_m
    return steps.before[is_jump], steps.after[is_jump]


class _Steps:
    """Each move from one row of a track to its next."""

    def __init__(self, rows: Rows):
        self.rows = rows
        self.before, self.after = rows.steps()
        self.duration_s = (rows.time_us[self.after] - rows.time_us[self.before]) / US
        self.distance_m = abs(rows.point_m[self.after] - rows.point_m[self.before])

    @property
    def excess_m(self) -> np.ndarray:
        return self.distance_m - MAX_SPEED_MPS * self.duration_s

    def first(self, is_chosen: np.ndarray) -> int:
        """Returns the chosen step that ends highest up in the table."""
        chosen = np.flatnonzero(is_chosen)
        return int(chosen[self.rows.row[self.after[chosen]].argmin()])


def _check_time_unit(tracks: TrackTable, steps: _Steps, step_s: float) -> None:
    if "time" in tracks.units.stated or step_s < _SLOWEST_STEP_S or tracks.has_dates:
        return
    step = steps.first(steps.duration_s >= step_s)
    unit = next((unit for unit in ("ms", "us") if step_s * SECONDS[unit] < _SLOWEST_STEP_S), "ns")
    raise InputError(
        f"{_about(tracks, steps.rows, steps.after[step])} is seen {steps.duration_s[step]:g} s "
        "after its last row, as is usual in this table, so its times may not be in seconds. Give "
        f"their unit: --unit time={unit}, or --unit time=s if they are."
    )


def _check_for_degrees(tracks: TrackTable, steps: _Steps) -> None:
    if _look_like_degrees(tracks, steps):
        row = steps.after[steps.first(steps.distance_m > 0)]
        point = tracks.rows.point_m[row]
        raise InputError(
            f"{tracks.place(tracks.rows.row[row])}: x and y are {point.real:.9g} and "
            f"{point.imag:.9g}, and hardly change, so they look like longitude and latitude in "
            "degrees. If x is the longitude, give --unit x=deg to have them projected to UTM. If "
            "y is, add --column x=y --column y=x. If they are metres, give --unit x=m."
        )


def _look_like_degrees(tracks: TrackTable, steps: _Steps) -> bool:
    points, moves = tracks.rows.point_m, (steps.distance_m > 0) & (steps.duration_s > 0)
    if tracks.units.stated.keys() & set(AXES) or not moves.any():
        return False
    smaller, larger = sorted(abs(part).max() for part in (points.real, points.imag))
    if smaller > 90 or larger > 360:
        return False
    speeds = steps.distance_m[moves] / steps.duration_s[moves]
    return bool(np.quantile(speeds, 0.9) < _MAX_DEGREES_PER_S)


def _check_speeds(tracks: TrackTable, steps: _Steps) -> None:
    is_too_fast = steps.excess_m > _NOISE_M
    if not (count := np.count_nonzero(is_too_fast)):
        return
    finding = _impossible(tracks, steps, is_too_fast)
    if count > max(_WRONG_UNIT_SHARE * np.count_nonzero(steps.distance_m), 2):
        raise InputError(
            f"{finding} {count:,} steps are as fast, so a unit is probably wrong. Give the right "
            "one, like --unit x=cm, --unit time=min, or for pixels --unit x=0.04m/px."
        )
    _refuse_jumps(tracks, steps, _ELSEWHERE_M)
    logger.warning("%s Check such jumps (%d); prepare takes no target across one.", finding, count)


def _refuse_jumps(tracks: TrackTable, steps: _Steps, longest_m: float) -> None:
    if (is_jump := steps.excess_m > longest_m).any():
        raise InputError(
            f"{_impossible(tracks, steps, is_jump)} Correct the row, or give it an id of its own."
        )


def _check_headings(tracks: TrackTable, steps: _Steps) -> None:
    rows = tracks.rows
    if rows.heading_rad is None:
        return
    # Over about a second, since in a single step jitter passes for speed.
    lag = min(round(1 / max(tracks.step_s or 1, 0.01)), len(steps.after) // 2)
    firsts = np.arange(len(steps.after) - lag)[:: len(steps.after) // 100_000 + 1]
    before, middle, after = (
        steps.before[firsts],
        steps.after[firsts + lag // 2],
        steps.after[firsts + lag],
    )
    travel_m = rows.point_m[after] - rows.point_m[before]
    is_telling = (rows.agent[before] == rows.agent[after]) & (
        rows.scene[before] == rows.scene[after]
    )
    is_telling &= (
        abs(travel_m) > _CLEARLY_MOVING_MPS * (rows.time_us[after] - rows.time_us[before]) / US
    )
    is_telling &= ~np.isnan(rows.heading_rad[middle])
    is_askew = is_telling & (
        np.cos(np.angle(travel_m) - rows.heading_rad[middle]) < np.cos(np.pi / 6)
    )
    if is_askew.sum() > is_telling.sum() / 2:
        logger.warning(
            "%s does not head where it moves, nor do most others, so forecasts follow the motion "
            "instead. Give --unit heading=deg or heading=compass, or ignore the column with "
            "--column heading=",
            _about(tracks, rows, middle[is_askew.argmax()]),
        )


def _impossible(tracks: TrackTable, steps: _Steps, is_chosen: np.ndarray) -> str:
    step = steps.first(is_chosen)
    distance_m, duration_s = steps.distance_m[step], steps.duration_s[step]
    return (
        f"{_about(tracks, steps.rows, steps.after[step])} moves {distance_m:.4g} m in "
        f"{duration_s:g} s, an impossible speed of {distance_m / duration_s:,.0f} m/s."
    )


def _about(tracks: TrackTable, rows: Rows, index: int) -> str:
    return f"{tracks.place(rows.row[index])}: track {tracks.track_ids[rows.agent[index]][:40]!r}"
