"""`Scene`: what every reader returns, and all that the rest of the library knows of a data set."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from input_pipeline.errors import InputError
from input_pipeline.geometry import rigid_motion, transform, wrap_angle
from input_pipeline.road_map import RoadMap
from input_pipeline.traffic_lights import TrafficLights

MAX_STATES = 20_000_000


class AgentClass(enum.IntEnum):
    """Kinds of road user. Prepared data stores the numbers, so they never change."""

    UNKNOWN = 0
    CAR = 1
    TRUCK = 2
    BUS = 3
    TRAILER = 4
    CONSTRUCTION_VEHICLE = 5
    EMERGENCY_VEHICLE = 6
    MOTORCYCLE = 7
    BICYCLE = 8
    PEDESTRIAN = 9
    ANIMAL = 10
    OBJECT = 11


# Indexed by class. Sources that give no class track mostly vehicles, so UNKNOWN counts as one.
IS_MOTORISED = np.array([kind <= AgentClass.MOTORCYCLE for kind in AgentClass])


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tracks:
    """Every agent's box at every frame, in the world frame. Values that are not valid become 0.

    Where a source gives no heading, readers take the direction from the agent's latest position
    that is at least 3 m away, within 30 steps, and an agent that stops keeps it. Until an agent has
    gone that far, its heading is a guess. In a model's input, a guess gives way to the next known
    heading or else to the present one, so a track does not seem to begin with a turn.

    Attributes:
        ids: The source's own name for each agent.
        classes: `AgentClass` numbers.
        xy_m: Box centres.
        heading_rad: Counter-clockwise from +x. It may also be one for each agent, or for all.
        size_m: Length and width. It may also be a pair for each agent, or for all.
        valid: Whether each agent is observed at each frame.
        speed_mps: Where the source measures it; negative if the agent moves against its heading.
            Without it, or where it is NaN, speed comes from the positions.
        heading_known: False where the heading is a guess, such as at the first frame of a track
            that has only positions. Without it, all are known.
        standing: True where the agent stands, so that a change in its position is a tracker's
            jitter.
    """

    ids: tuple[str, ...]
    classes: Int[np.ndarray, "agents"]
    xy_m: Float[np.ndarray, "agents frames 2"]
    heading_rad: Float[np.ndarray, "agents frames"]
    size_m: Float[np.ndarray, "agents frames 2"]
    valid: Bool[np.ndarray, "agents frames"]
    speed_mps: Float[np.ndarray, "agents frames"] | None = None
    heading_known: Bool[np.ndarray, "agents frames"] | None = None
    standing: Bool[np.ndarray, "agents frames"] | None = None

    def __post_init__(self) -> None:
        valid = np.asarray(self.valid, bool)
        classes = np.asarray(self.classes)
        if valid.ndim != 2 or not len(self.ids) == len(classes) == len(valid):
            raise InputError(
                f"Tracks have {len(self.ids)} ids, {len(classes)} classes and `valid` of shape "
                f"{valid.shape}. Give one id, one class and one row of `valid` for each agent."
            )
        if len(set(self.ids)) < len(self.ids):
            raise InputError("Tracks have the same id twice. Give each agent an id of its own.")
        if not np.isin(classes, list(AgentClass)).all():
            raise InputError("Tracks have an unknown class. Use the values of `AgentClass`.")
        vars(self).update(
            ids=tuple(map(str, self.ids)), classes=classes.astype(np.int32), valid=valid
        )
        pair_valid = np.broadcast_to(valid[..., None], (*valid.shape, 2))
        vars(self).update(
            xy_m=self._masked("xy_m", pair_valid, np.float64),
            heading_rad=self._masked("heading_rad", valid, np.float64),
            size_m=self._masked("size_m", pair_valid, np.float32),
        )
        if self.speed_mps is not None:
            vars(self).update(speed_mps=self._masked("speed_mps", valid, np.float64))
        for name in ("heading_known", "standing"):
            if getattr(self, name) is not None:
                vars(self)[name] = self._masked(name, valid, bool) > 0

    @classmethod
    def from_rows(
        cls,
        *,
        ids: Sequence[str],
        classes: ArrayLike,
        num_frames: int,
        agents: Int[np.ndarray, "rows"],
        frames: Int[np.ndarray, "rows"],
        **columns: np.ndarray,
    ) -> Self:
        """Builds tracks from a row per observation, with a column for each array of states."""
        if len(ids) * num_frames > MAX_STATES:
            raise InputError(
                f"A scene of {len(ids):,} agents and {num_frames:,} frames is past the limit of "
                f"{MAX_STATES:,} for their product. Cut it into shorter scenes."
            )
        grids = {}
        for name, column in {**columns, "valid": np.ones(len(agents), bool)}.items():
            grids[name] = np.zeros((len(ids), num_frames, *column.shape[1:]), column.dtype)
            grids[name][agents, frames] = column
        return cls(ids=tuple(ids), classes=np.asarray(classes), **grids)

    def _masked(self, name: str, valid: np.ndarray, dtype: type) -> np.ndarray:
        given: np.ndarray = np.asarray(getattr(self, name), dtype)
        agents, _, *pair = valid.shape
        if name != "xy_m" and given.shape in ((*pair,), (agents, *pair)):
            given = given.reshape(-1, 1, *pair)
        elif given.shape != valid.shape:
            raise InputError(f"Tracks: {name} has shape {given.shape}, not {valid.shape}.")
        values = np.where(valid, given, 0)
        is_wrong = np.isinf(values) if name == "speed_mps" else ~np.isfinite(values)
        if is_wrong.any():
            agent, frame = np.argwhere(is_wrong)[0, :2]
            raise InputError(
                f"Track {self.ids[agent]}, frame {frame}: {name} is not a finite number. "
                "Correct it, or leave that state out."
            )
        return values


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """One recording: tracks on one clock, the targets to forecast, and a map.

    A scene needs no future and no map. It may have 20 million agent-frames. If its rate differs
    from a model's by more than 15%, its past is resampled for that model.

    Attributes:
        time_s: The time of each frame, on the source's clock.
        targets: Rows of (agent, frame): whom to forecast, and from which present.
        tags: Labels to select scenes by, such as `location`.
        frame_ids: The source's own name for each frame, where submissions need one.
        frame_numbers: The source's own number for each frame, where that is not its place here.
        traffic_lights: Their states at each frame, where the source records them.
    """

    id: str
    time_s: Float[np.ndarray, "frames"]
    tracks: Tracks
    targets: Int[np.ndarray, "targets 2"]
    road_map: RoadMap = dataclasses.field(default_factory=RoadMap)
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    frame_ids: tuple[str, ...] = ()
    frame_numbers: tuple[int, ...] = ()
    traffic_lights: TrafficLights | None = None

    def __post_init__(self) -> None:
        time_s = np.asarray(self.time_s, np.float64)
        try:
            targets = np.asarray(self.targets, np.int32).reshape(-1, 2)
        except ValueError:
            raise InputError(
                f"Scene {self.id}: its targets must be pairs of whole numbers: an agent's place in "
                "the tracks, and a frame."
            ) from None
        numbers = tuple(map(int, self.frame_numbers))
        vars(self).update(time_s=time_s, targets=targets, frame_numbers=numbers)
        valid = self.tracks.valid
        if time_s.shape != valid.shape[1:] or not (np.diff(time_s) > 0).all():
            raise InputError(
                f"Scene {self.id}: its times must be one for each of its {valid.shape[1]} frames, "
                "each later than the one before."
            )
        if len(numbers) not in (0, len(time_s)):
            raise InputError(
                f"Scene {self.id}: it has {len(numbers)} frame numbers for {len(time_s)} frames. "
                "Give one for each, or none."
            )
        if (lights := self.traffic_lights) and lights.states.shape[1] != len(time_s):
            raise InputError(
                f"Scene {self.id}: its traffic lights have {lights.states.shape[1]} states each, "
                f"for {len(time_s)} frames. Give one for each frame."
            )
        if ((targets < 0) | (targets >= valid.shape)).any() or not valid[*targets.T].all():
            raise InputError(
                f"Scene {self.id}: a target is not observed at its own frame. "
                "List only (agent, frame) pairs that are valid."
            )

    def frame_number(self, frame: int) -> int:
        """Returns what forecast files call a frame."""
        return self.frame_numbers[frame] if self.frame_numbers else frame

    def future(
        self, targets: ArrayLike, steps: int
    ) -> tuple[Float[np.ndarray, "*targets steps 2"], Bool[np.ndarray, "*targets steps"]]:
        """Returns where each (agent, frame) really went next, and which of the steps are known."""
        pairs = np.asarray(targets)
        agents, frames = pairs[..., :1], pairs[..., 1:] + np.arange(1, steps + 1)
        recorded = frames < len(self.time_s)
        frames *= recorded
        return self.tracks.xy_m[agents, frames], self.tracks.valid[agents, frames] & recorded

    def moved(self, turn_rad: float, shift_m: ArrayLike) -> Self:
        """Returns the scene and its map turned about the world's origin, then shifted."""
        matrix = rigid_motion(turn_rad, shift_m)
        tracks = dataclasses.replace(
            self.tracks,
            xy_m=transform(matrix, self.tracks.xy_m),
            heading_rad=wrap_angle(self.tracks.heading_rad + turn_rad),
        )
        return dataclasses.replace(
            self,
            tracks=tracks,
            road_map=self.road_map.transformed(matrix),
            traffic_lights=self.traffic_lights and self.traffic_lights.transformed(matrix),
        )
