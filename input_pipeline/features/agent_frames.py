"""Every agent that is seen at a present, with its past in a frame of its own."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.benchmark import Window
from input_pipeline.features import sampling
from input_pipeline.features.observation import Example
from input_pipeline.features.spec import Array
from input_pipeline.geometry import as_complex, as_pairs
from input_pipeline.sensor_noise import Sightings, degraded

_VELOCITY_SPAN_S = 1.0
# What a heading counts for beside the velocity. A guess only decides for one who has not moved.
_HEADING_MPS, _GUESS_MPS = 0.47, 1e-4


class Pasts(NamedTuple):
    """Agents' pasts. Each is at the origin at the last step, and moves or faces along +x.

    Attributes:
        velocity_mps: The mean over about the last second.
        facing: The cosine of the heading, which is -1 in reverse and 0 if it is not known.
    """

    xy_m: Float[Array, "*agents steps 2"]
    valid: Bool[Array, "*agents steps"]
    velocity_mps: Float[Array, "*agents 2"]
    facing: Float[Array, "*agents"]
    classes: Int[Array, "*agents"]


@dataclasses.dataclass(frozen=True)
class AgentFrames:
    """The frames, as x + iy in the world, and the pasts in them.

    Attributes:
        agents: Their places in the scene's tracks, in rising order.
        direction: That of each frame's +x, of length 1.
    """

    agents: Int[np.ndarray, "agents"]
    origin_m: Complex[np.ndarray, "agents"]
    direction: Complex[np.ndarray, "agents"]
    velocity_mps: Complex[np.ndarray, "agents"]
    pasts: Pasts

    def only(self, rows: Int[np.ndarray, "rows"]) -> Self:
        arrays = {name: array[rows] for name, array in vars(self).items() if name != "pasts"}
        return type(self)(**arrays, pasts=Pasts(*(array[rows] for array in self.pasts)))

    @classmethod
    def at(cls, example: Example, window: Window, most: int | None = None) -> Self:
        """Reads no frame after the example's. With `most`, it keeps those nearest its agent."""
        tracks = example.scene.tracks
        agents = tracks.valid[:, example.frame].nonzero()[0]
        if most and len(agents) > most:
            now_m = as_complex(tracks.xy_m)[:, example.frame]
            distance_m = abs(now_m[agents] - now_m[example.agent]) - (agents == example.agent)
            agents = np.sort(agents[distance_m.argpartition(most)[:most]])
        seen = _sightings(example, agents, window)
        if example.noise_seed is not None:
            seen = degraded(seen, window, example.noise_seed)
        origin_m = seen.points_m[:, -1]
        offsets_m = (seen.points_m - origin_m[:, None]) * seen.valid
        velocity_mps = _recent_velocity(offsets_m, seen.valid, window.history_times_s)
        pull = velocity_mps + seen.heading * np.where(seen.heading_known, _HEADING_MPS, _GUESS_MPS)
        direction = np.exp(1j * np.angle(pull))
        back = direction.conj()
        pasts = Pasts(
            xy_m=as_pairs(offsets_m * back[:, None]).astype(np.float32),
            valid=seen.valid,
            velocity_mps=as_pairs(velocity_mps * back).astype(np.float32),
            facing=((seen.heading * back).real * seen.heading_known).astype(np.float32),
            classes=seen.classes,
        )
        return cls(agents, origin_m, direction, velocity_mps, pasts)


def _sightings(example: Example, agents: Int[np.ndarray, "agents"], window: Window) -> Sightings:
    tracks, frame = example.scene.tracks, example.frame
    stride, times_s = example.stride * example.pace, window.history_times_s * example.pace
    past = sampling.on_the_clock(example.scene.time_s, frame, stride, times_s)
    past = past or sampling.past(frame, stride, window.history_steps)
    points_m, valid = past.values(as_complex(tracks.xy_m), agents), past.valid(tracks.valid, agents)
    heading = np.exp(1j * tracks.heading_rad[agents, frame])
    is_known = tracks.valid if tracks.heading_known is None else tracks.heading_known
    if tracks.speed_mps is not None and window.history_steps > 1:
        # A measured speed says where an agent that is seen for the first time has just been.
        step_m = tracks.speed_mps[agents, frame] * heading * example.pace / window.rate_hz
        is_new = ~valid[:, :-1].any(axis=1) & is_known[agents, frame] & ~np.isnan(step_m)
        points_m[is_new, -2], valid[is_new, -2] = (points_m[:, -1] - step_m)[is_new], True
    valid[:, : example.hidden_steps] = False
    return Sightings(points_m, valid, heading, is_known[agents, frame], tracks.classes[agents])


def _recent_velocity(
    offsets_m: Complex[np.ndarray, "agents steps"], valid: np.ndarray, times_s: np.ndarray
) -> Complex[np.ndarray, "agents"]:
    """Measures from the sighting nearest a second ago. One with no past has no velocity."""
    if len(times_s) < 2:
        return np.zeros(len(valid), complex)
    step = np.where(valid[:, :-1], abs(times_s[:-1] + _VELOCITY_SPAN_S), np.inf).argmin(axis=1)
    return offsets_m[np.arange(len(step)), step] / times_s[step]
