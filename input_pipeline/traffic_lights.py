"""The states of a scene's traffic lights."""

import dataclasses
import enum
from typing import Self

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike

from input_pipeline.errors import InputError
from input_pipeline.geometry import transform

_SAME_TIME_S = 1e-6


class LightState(enum.IntEnum):
    """What a traffic light shows. Prepared data stores the numbers, so they never change."""

    UNKNOWN = 0
    OFF = 1
    RED = 2
    RED_YELLOW = 3
    YELLOW = 4
    GREEN = 5
    FLASHING_RED = 6
    FLASHING_YELLOW = 7
    RED_ARROW = 8
    YELLOW_ARROW = 9
    GREEN_ARROW = 10


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TrafficLights:
    """Every light's state at every frame of a scene.

    Waymo, TAF-BW, SinD and DLR-UT record them. No model reads them.

    Attributes:
        ids: The source's own name for each light.
        states: `LightState` numbers.
        lane_ids: For each light, the lanes of the map that it controls, where the source says.
        stop_xy_m: Where traffic stops for each light, in the world frame, where the source says.
            A light without such a point has NaN.
    """

    ids: tuple[str, ...]
    states: UInt8[np.ndarray, "lights frames"]
    lane_ids: tuple[tuple[str, ...], ...] = ()
    stop_xy_m: Float[np.ndarray, "lights 2"] | None = None

    def __post_init__(self) -> None:
        ids, states = tuple(map(str, self.ids)), np.asarray(self.states)
        lane_ids = tuple(tuple(map(str, lanes)) for lanes in self.lane_ids)
        stop_xy_m = None if self.stop_xy_m is None else np.asarray(self.stop_xy_m, np.float64)
        if (
            states.ndim != 2
            or not len(states) == len(ids) == len(set(ids))
            or len(lane_ids) not in (0, len(ids))
            or (stop_xy_m is not None and stop_xy_m.shape != (len(ids), 2))
        ):
            raise InputError(
                f"Traffic lights have {len(ids)} ids and states of shape {states.shape}. Give each "
                "light an id of its own and a row of states. Give lanes and stops for all or none."
            )
        if not np.isin(states, list(LightState)).all():
            raise InputError("Traffic lights have an unknown state. Use those of `LightState`.")
        vars(self).update(
            ids=ids, states=states.astype(np.uint8), lane_ids=lane_ids, stop_xy_m=stop_xy_m
        )

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        if self.stop_xy_m is None:
            return self
        return dataclasses.replace(self, stop_xy_m=transform(matrix, self.stop_xy_m))


class LightLog:
    """A recording's rows of (light, time, state), in any order. A state holds until the next."""

    def __init__(self, ids: ArrayLike, time_s: ArrayLike, states: ArrayLike):
        names, lights = np.unique(np.asarray(ids, str), return_inverse=True)
        time_s, states = np.asarray(time_s, np.float64), np.asarray(states)
        order = np.lexsort((time_s, lights))
        lights, time_s, states = lights[order], time_s[order], states[order]
        is_change = (np.diff(lights, prepend=-1) != 0) | (np.diff(states, prepend=-1) != 0)
        starts = np.searchsorted(lights[is_change], np.arange(1, len(names)))
        self._ids = tuple(names.tolist())
        self._time_s = np.split(time_s[is_change], starts)
        self._states = np.split(states[is_change], starts)

    def at(self, time_s: Float[np.ndarray, "frames"]) -> TrafficLights:
        """Returns the states at these times. Before its first row, a light's is unknown."""
        states = np.full((len(self._ids), len(time_s)), LightState.UNKNOWN)
        for light, row in enumerate(states):
            latest = np.searchsorted(self._time_s[light], time_s + _SAME_TIME_S, "right") - 1
            row[latest >= 0] = self._states[light][latest[latest >= 0]]
        return TrafficLights(ids=self._ids, states=states)
