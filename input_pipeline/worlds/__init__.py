"""Random worlds of simulated traffic, most of them driven by SUMO.

It needs the extra `sumo`. No recording enters it, and none was used to set its parameters. It makes
400 scenes unless `--scenes` says otherwise. Each world gives eight, and the last tenth of the
worlds is `val`. The tags are `location`, `world` and `side`.

- A scene lasts 20 s at 10 Hz, with the whole world's map and up to 60 agents on roads. Once a
  second, everyone who is still there 6 s later is a target.
- `location` is `junction`, `grid`, `irregular`, `roundabout`, `road`, `motorway`, or `open-space`,
  which has walkers and cyclists and no map.
- Cars, trucks, buses and motorcycles queue, change lanes and park, among cyclists and pedestrians.
- SUMO's paths and speeds are smoothed, and given a slow drift in pace and to the side. A track is
  cut at an emergency stop.

Tracks have no sensor noise, and the lights' states are not stored. No vehicle reverses, turns round
or overtakes within a lane, and pedestrians do not jaywalk.
"""

import functools

import numpy as np

from input_pipeline.benchmark import SUMO_WORLDS
from input_pipeline.errors import InputError, require_natural
from input_pipeline.scene import Scene
from input_pipeline.source import LazyJobs, SceneJob, Source
from input_pipeline.worlds import open_spaces, programs, scenes, traffic

SCENES_A_WORLD = 8
MAX_SCENES = 1_000_000
OPEN_SPACE = "open-space"
# The kinds take turns in this order, so that any run of worlds holds them in these shares.
KINDS = (
    *("junction", OPEN_SPACE, "motorway", "grid", "roundabout", "junction", "road"),
    *("irregular", "junction", OPEN_SPACE, "junction"),
)


def read(scenes: int = 400, seed: int = 0) -> Source:
    """Plans `scenes` scenes. About the last tenth of the worlds becomes `val`."""
    if not SCENES_A_WORLD < scenes <= MAX_SCENES:
        raise InputError(
            f"scenes must be from {SCENES_A_WORLD + 1} (a world for each split) to "
            f"{MAX_SCENES:,}, not {scenes}."
        )
    require_natural(seed=seed)
    programs.home()
    worlds = -(-scenes // SCENES_A_WORLD)
    in_train = (worlds - max(1, round(worlds / 10))) * SCENES_A_WORLD
    job = functools.partial(_job, seed)
    splits = {"train": range(in_train), "val": range(in_train, scenes)}
    return Source(
        benchmark=SUMO_WORLDS, splits={name: LazyJobs(job, keys) for name, keys in splits.items()}
    )


@functools.lru_cache(1)
def simulate(seed: int, world: int) -> list[Scene]:
    """Returns the scenes of world number `world` in the series that `seed` determines."""
    rng, kind = np.random.default_rng([seed, world]), KINDS[world % len(KINDS)]
    is_mirrored = rng.random() < 0.35
    if kind == OPEN_SPACE:
        clips = open_spaces.clips(rng, SCENES_A_WORLD)
    else:
        clips = traffic.clips(rng, kind, SCENES_A_WORLD)
    name = f"world-{seed}-{world:05d}"
    tags = {"location": kind, "world": name, "side": "left" if is_mirrored else "right"}
    return [
        scenes.to_scene(clip, f"{name}-{number}", tags, is_mirrored)
        for number, clip in enumerate(clips)
    ]


def _job(seed: int, index: int) -> SceneJob:
    world, number = divmod(index, SCENES_A_WORLD)
    return SceneJob(functools.partial(_scene, seed, world, number), group=str(world))


def _scene(seed: int, world: int, number: int) -> Scene:
    return simulate(seed, world)[number]
