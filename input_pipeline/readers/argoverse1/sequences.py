"""One sequence: 5 s of positions, or in the test split the first 2 s."""

from pathlib import Path

import numpy as np

from input_pipeline.benchmark import ARGOVERSE_1
from input_pipeline.errors import InputError
from input_pipeline.headings import headings_from_motion
from input_pipeline.readers.argoverse1.city_maps import CITIES
from input_pipeline.readers.common.agents import default_sizes_m
from input_pipeline.readers.common.parsing import reading
from input_pipeline.scene import AgentClass, Scene, Tracks
from input_pipeline.tables import Table, read_table

_COLUMNS = ("timestamp", "track_id", "object_type", "x", "y", "city_name")
_OBSERVED_STEPS = ARGOVERSE_1.window.history_steps
_ALL_STEPS = _OBSERVED_STEPS + ARGOVERSE_1.window.future_steps
_REMEDY = "Restore the file from the download."


def read_sequence(path: Path, needs_future: bool = False) -> Scene:
    with reading(path, "an Argoverse 1 sequence"):
        table = read_table(path, _COLUMNS)
        timestamps_s, frames = np.unique(table.numbers("timestamp"), return_inverse=True)
        steps = len(timestamps_s)
        if steps != _ALL_STEPS and (needs_future or steps != _OBSERVED_STEPS):
            raise InputError(
                f"{path}: it has {steps} distinct timestamps, not {_ALL_STEPS} ({_OBSERVED_STEPS} "
                f"in the test split), so it is cut off or its timestamps were rounded. {_REMEDY}"
            )
        names, places = table.labels("track_id")
        ids, ranks = np.unique(names, return_inverse=True)
        agents = ranks[places]
        return Scene(
            id=path.stem,
            # The timestamps stray far from 10 Hz, but the benchmark goes by step.
            time_s=timestamps_s[0] + np.arange(steps) / ARGOVERSE_1.window.rate_hz,
            tracks=_tracks(table, tuple(ids), agents, frames, steps),
            targets=np.array([_target(table, agents, frames, steps), _OBSERVED_STEPS - 1]),
            tags={"location": _city(table)},
        )


def _tracks(
    table: Table, ids: tuple[str, ...], agents: np.ndarray, frames: np.ndarray, steps: int
) -> Tracks:
    valid, xy_m = np.zeros((len(ids), steps), bool), np.zeros((len(ids), steps, 2))
    valid[agents, frames] = True
    xy_m[agents, frames] = np.stack([table.numbers(axis, limit=1e7) for axis in "xy"], axis=-1)
    heading_rad, heading_known = headings_from_motion(xy_m, valid)
    return Tracks(
        ids=ids,
        classes=np.full(len(ids), AgentClass.UNKNOWN),
        xy_m=xy_m,
        heading_rad=heading_rad,
        heading_known=heading_known,
        size_m=default_sizes_m(AgentClass.UNKNOWN),
        valid=valid,
    )


def _target(table: Table, agents: np.ndarray, frames: np.ndarray, steps: int) -> int:
    kinds, places = table.labels("object_type")
    is_target = np.array([kind.upper() == "AGENT" for kind in kinds])[places]
    targets = np.unique(agents[is_target])
    if len(targets) != 1 or not np.array_equal(np.sort(frames[is_target]), np.arange(steps)):
        raise InputError(
            f"{table.path}: one track must be the AGENT, with a row at each of the {steps} steps, "
            f"but there are {is_target.sum()} such rows. It may be cut off. {_REMEDY}"
        )
    return int(targets[0])


def _city(table: Table) -> str:
    names, places = table.labels("city_name")
    cities = [name.upper() for name in names]
    for place, city in enumerate(cities):
        if city not in CITIES or city != cities[0]:
            raise table.error(
                int(np.argmax(places == place)),
                f"the city is {city[:40]!r}, but all rows must say MIA, or all PIT. {_REMEDY}",
            )
    return cities[0]
