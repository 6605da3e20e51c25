"""Random changes to training examples. They make more of few tracks, and rehearse poor inputs."""

import dataclasses
import math
import weakref

import numpy as np
from jaxtyping import Int

from input_pipeline.benchmark import Window
from input_pipeline.features.observation import Example
from input_pipeline.scene import Scene

_LEAST_FUTURE_SHARE = 1 / 3
_MOST_SCALE = 1.25
_PACES = (0.8, 0.9, 1.0, 1.1, 1.2)  # Few, so that their samplings can be remembered.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Augmentation:
    """The share of the examples that get each change.

    Attributes:
        other_moments: It gives way to one of `other_moments` of its scene, if there are any.
        drop_map: It is shown without its map.
        cut_history: It loses from one to all of the steps before the present.
        drop_lanes: Its scene graph has the road's edges in place of its lanes.
        drop_neighbours: Each agent of its scene graph sees no other.
        sensor_noise: Its scene graph has some of the faults of a poor tracker.
        rescale: Its scene graph is up to a quarter larger or smaller, and a fifth faster or slower.
    """

    other_moments: float = 0.0
    drop_map: float = 0.0
    cut_history: float = 0.0
    drop_lanes: float = 0.0
    drop_neighbours: float = 0.0
    sensor_noise: float = 0.0
    rescale: float = 0.0

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def applied(self, example: Example, window: Window, rng: np.random.Generator) -> Example:
        swap, which, drop, cut, length, lanes, noise, alone = rng.random(8).tolist()
        rescale, scale, pace = rng.random(3).tolist()
        if rescale < self.rescale:
            example = example._replace(
                scale=_MOST_SCALE ** (2 * scale - 1), pace=_PACES[int(pace * len(_PACES))]
            )
        if swap < self.other_moments:
            frames = math.ceil(_LEAST_FUTURE_SHARE * window.future_steps * example.stride - 1e-6)
            if len(moments := _remembered_moments(example.scene, frames)):
                agent, frame = moments[int(which * len(moments))].tolist()
                example = example._replace(agent=agent, frame=frame)
        hidden = math.ceil(length * (window.history_steps - 1)) if cut < self.cut_history else 0
        return example._replace(
            hides_map=drop < self.drop_map,
            hidden_steps=hidden,
            hides_lanes=lanes < self.drop_lanes,
            hides_neighbours=alone < self.drop_neighbours,
            noise_seed=int(noise * 2**53) if noise < self.sensor_noise else None,
        )


_moments: weakref.WeakKeyDictionary[Scene, dict[int, np.ndarray]] = weakref.WeakKeyDictionary()


def _remembered_moments(scene: Scene, future_frames: int) -> Int[np.ndarray, "moments 2"]:
    known = _moments.setdefault(scene, {})
    if future_frames not in known:
        known[future_frames] = other_moments(scene, future_frames)
    return known[future_frames]


def other_moments(scene: Scene, future_frames: int) -> Int[np.ndarray, "moments 2"]:
    """Returns the (agent, frame) pairs of the targets' own tracks that are not targets.

    At each, the agent is seen from the frame before up to `future_frames` after.
    """
    agents, rows = np.unique(scene.targets[:, 0], return_inverse=True)
    seen = np.pad(scene.tracks.valid[agents], ((0, 0), (2, future_frames))).cumsum(axis=1)
    span = future_frames + 2
    is_moment = seen[:, span:] - seen[:, :-span] == span
    is_moment[rows, scene.targets[:, 1]] = False
    rows, frames = is_moment.nonzero()
    return np.stack([agents[rows], frames], axis=-1)
