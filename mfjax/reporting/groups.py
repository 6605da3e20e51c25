"""The groups that targets are broken down by: class, speed, manoeuvre and location."""

import collections
from collections.abc import Mapping

import numpy as np
from jaxtyping import Int

from input_pipeline.features.kinematics import MAX_GAP_S, kinematics
from input_pipeline.geometry import wrap_angle
from input_pipeline.headings import without_guesses
from input_pipeline.scene import AgentClass, Scene
from input_pipeline.store.reader import Selection

MANOEUVRES = ("standing", "straight on", "left turn", "right turn", "U-turn")
STANDING = MANOEUVRES.index("standing")
STANDING_M, TURN_DEG, U_TURN_DEG = 2.0, 30, 135
_SPEED_EDGES_MPS = (0.5, 5, 10, 15, 25)
_SPEEDS = (
    "under 0.5 m/s",
    *("0.5 to 5 m/s", "5 to 10 m/s", "10 to 15 m/s", "15 to 25 m/s"),
    "25 m/s and over",
    "unknown",
)
_CLASSES = tuple(kind.name.lower().replace("_", " ") for kind in AgentClass)
_MAX_PLACES = 12


class Grouping:
    """Sorts the targets of some scenes into groups.

    Attributes:
        tag: `location`, or for scenes without one another tag that has a few values, if any.
        names: The groups of each breakdown.
    """

    def __init__(self, scenes: Selection):
        counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        for entry in scenes.entries.values():
            for tag, value in entry.tags.items():
                counts[tag][value] += entry.examples
        few = (tag for tag, values in counts.items() if 1 < len(values) <= _MAX_PLACES)
        self.tag = "location" if "location" in counts else next(few, None)
        self.names = {"class": _CLASSES, "speed": _SPEEDS, "manoeuvre": MANOEUVRES}
        if self.tag:
            places = sorted(value for value, _ in counts[self.tag].most_common(_MAX_PLACES))
            self.names["place"] = (*places, "all others")
        self._steps = scenes.store.benchmark.window.future_steps

    def of(self, scene: Scene) -> Mapping[str, Int[np.ndarray, "targets"]]:
        """Returns each target's group in each breakdown, as a place in `names`."""
        groups = {
            "class": scene.tracks.classes[scene.targets[:, 0]],
            "speed": speed_groups(scene),
            "manoeuvre": manoeuvres(scene, self._steps),
        }
        if self.tag:
            *places, _ = self.names["place"]
            value = scene.tags.get(self.tag)
            place = places.index(value) if value in places else len(places)
            groups["place"] = np.full(len(scene.targets), place)
        return groups


def speed_groups(scene: Scene) -> Int[np.ndarray, "targets"]:
    """Goes by the speed at the present, as the models are told it."""
    tracks, agents, present = scene.tracks, scene.targets[:, :1], scene.targets[:, 1:]
    earliest = np.searchsorted(scene.time_s, scene.time_s[present] - MAX_GAP_S)
    frames = present + np.arange(-(present - earliest).max(), 1)
    seen = agents, frames.clip(0)
    rates, known = kinematics(
        scene.time_s[frames.clip(0)],
        tracks.xy_m[seen],
        tracks.heading_rad[seen],
        tracks.valid[seen] & (frames >= 0),
        None if tracks.speed_mps is None else tracks.speed_mps[seen],
    )
    groups = np.digitize(abs(rates[:, -1, 0]), _SPEED_EDGES_MPS)
    return np.where(known[:, -1, 0], groups, _SPEEDS.index("unknown"))


def manoeuvres(scene: Scene, steps: int) -> Int[np.ndarray, "targets"]:
    """Goes by how far each target really went, and how it had turned when last recorded."""
    tracks, (agents, frames) = scene.tracks, scene.targets.T
    future_m, valid = scene.future(scene.targets, steps)
    distance_m = np.linalg.norm(future_m - tracks.xy_m[agents, frames, None], axis=-1)
    last = (valid * np.arange(1, steps + 1)).max(axis=1, keepdims=True)
    course = agents[:, None], frames[:, None] + np.minimum(np.arange(steps + 1), last)
    heading_rad = tracks.heading_rad[course]
    if tracks.heading_known is not None:
        heading_rad = without_guesses(heading_rad, tracks.heading_known[course])
    turn_deg = np.degrees(wrap_angle(heading_rad[:, -1] - heading_rad[:, 0]))
    tests = {
        "standing": (distance_m * valid).max(axis=1) < STANDING_M,
        "U-turn": abs(turn_deg) >= U_TURN_DEG,
        "left turn": turn_deg >= TURN_DEG,
        "right turn": turn_deg <= -TURN_DEG,
    }
    numbers = [MANOEUVRES.index(name) for name in tests]
    return np.select(list(tests.values()), numbers, MANOEUVRES.index("straight on"))
