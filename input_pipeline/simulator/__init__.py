"""The built-in traffic simulator: data that needs no download.

It makes 400 scenes unless `--scenes` says otherwise, split about 80 / 10 / 10 into `train`,
`train_val` and `val`. The same seed gives the same scenes. Each lasts 20 s at 2 Hz, and lies at a
random place and angle in the world.

- The tag `layout` is `curve`, `t-junction`, `crossroads` or `roundabout`, in turn. Radii, angles,
  lane widths, speed limits and the density of traffic are random, as is the tag `side`.
- The map has the drivable area, linked lanes, dividers, crossings and walkways. It does not mark
  which road has priority.
- Cars, trucks, buses and motorcycles follow random routes by the intelligent driver model, with
  calm, normal or aggressive drivers. They brake ahead of bends, drift within their lanes, and give
  way. A driver gains priority by waiting. Pedestrians keep to the walkways.
- Targets are motor vehicles with an earlier observation and a full future, in which they move at
  least 3 m. A scene has at most 80, sampled in favour of turns.

Tracks are exact, and agents appear and vanish at the map's ends. There are no lane changes, traffic
lights, parked vehicles or cyclists. Scores on it show that a model learns from maps and neighbours,
and not how it does in real traffic.
"""

import functools

import numpy as np

from input_pipeline.benchmark import SIMULATED
from input_pipeline.errors import InputError, require_natural, unknown_name
from input_pipeline.scene import Scene
from input_pipeline.simulator import agents, mapping
from input_pipeline.simulator.fleet import populate
from input_pipeline.simulator.layouts import LAYOUTS
from input_pipeline.simulator.traffic import drive
from input_pipeline.source import SceneJob, Source

__all__ = ["LAYOUTS", "SIDES", "read", "simulate"]

SIDES = ("left", "right")
MAX_SCENES = 1_000_000
DURATION_S = 20.0
WARM_UP_S = 14.0  # Unrecorded: lets queues form and the first vehicles cross the junction.


def simulate(
    seed: int, index: int = 0, *, layout: str | None = None, side: str | None = None
) -> Scene:
    """Returns scene number `index` of the series that `seed` determines.

    Args:
        layout: One of `LAYOUTS`. By default they take turns, by `index`.
        side: The side of the road that traffic keeps to. By default it is drawn at random.
    """
    require_natural(seed=seed, index=index)
    rng = np.random.default_rng([seed, index])
    drawn_side = SIDES[rng.integers(len(SIDES))]  # Always drawn, so `side` changes nothing else.
    side = drawn_side if side is None else side
    layout = list(LAYOUTS)[index % len(LAYOUTS)] if layout is None else layout
    if layout not in LAYOUTS:
        raise unknown_name("layout", layout, LAYOUTS)
    if side not in SIDES:
        raise unknown_name("side", side, SIDES)

    window = SIMULATED.window
    time_s = np.arange(round(DURATION_S * window.rate_hz) + 1) / window.rate_hz
    network = LAYOUTS[layout](rng)
    fleet = populate(rng, network, WARM_UP_S + DURATION_S)
    along_m = drive(network, fleet, WARM_UP_S + time_s)
    vehicles = agents.vehicles(rng, network, fleet, along_m)
    pedestrians = agents.pedestrians(rng, network, time_s)
    tracks = agents.to_tracks([*vehicles, *pedestrians], mirrored=side == "left")
    road_map = mapping.draw(network)
    if side == "left":
        road_map = road_map.transformed(np.diag([1.0, -1.0, 1.0]))
    scene = Scene(
        id=f"sim-{seed}-{index:05d}",
        time_s=time_s,
        tracks=tracks,
        targets=agents.pick_targets(rng, tracks, window.future_steps),
        road_map=road_map,
        tags={"layout": layout, "side": side},
    )
    return scene.moved(rng.uniform(-np.pi, np.pi), rng.uniform(-1000, 1000, 2))


def read(scenes: int = 400, seed: int = 0) -> Source:
    """Plans `scenes` scenes, split about 80 / 10 / 10 into `train`, `train_val` and `val`."""
    if not 3 <= scenes <= MAX_SCENES:
        raise InputError(
            f"scenes must be from 3 (one for each split) to {MAX_SCENES:,}, not {scenes}."
        )
    require_natural(seed=seed)
    jobs = [SceneJob(functools.partial(simulate, seed, index)) for index in range(scenes)]
    # Layouts take turns, so any run of consecutive scenes holds them evenly.
    held_out = max(1, round(scenes / 10))
    splits = {
        "train": jobs[: -2 * held_out],
        "train_val": jobs[-2 * held_out : -held_out],
        "val": jobs[-held_out:],
    }
    return Source(benchmark=SIMULATED, splits=splits)
