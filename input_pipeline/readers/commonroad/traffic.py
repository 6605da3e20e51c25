"""Obstacles as tracks at 10 Hz, and the targets among them."""

import dataclasses
import fractions
from collections.abc import Sequence

import numpy as np

from input_pipeline.benchmark import COMMONROAD
from input_pipeline.errors import InputError
from input_pipeline.features.sampling import Sampling
from input_pipeline.geometry import wrap_angle
from input_pipeline.headings import headings_from_motion
from input_pipeline.readers.common.agents import default_sizes_m, signed_speed_mps
from input_pipeline.readers.commonroad.scenario import Obstacle, Scenario
from input_pipeline.scene import MAX_STATES, AgentClass, Tracks

_RATE_HZ = COMMONROAD.window.rate_hz
_CLASSES = {
    "unknown": AgentClass.UNKNOWN,
    "car": AgentClass.CAR,
    "taxi": AgentClass.CAR,
    "parkedVehicle": AgentClass.CAR,
    "truck": AgentClass.TRUCK,
    "bus": AgentClass.BUS,
    "train": AgentClass.BUS,
    "priorityVehicle": AgentClass.EMERGENCY_VEHICLE,
    "motorcycle": AgentClass.MOTORCYCLE,
    "bicycle": AgentClass.BICYCLE,
    "pedestrian": AgentClass.PEDESTRIAN,
}


def tracks_and_targets(scenario: Scenario) -> tuple[np.ndarray, Tracks, np.ndarray]:
    """Returns the frames' times, the tracks, and each moving obstacle's states that have a next."""
    if not 0.001 <= scenario.step_s <= 10:
        raise ValueError(f"its time step is {scenario.step_s} s")
    # Fixed obstacles of other shapes are buildings and road edges, which no box describes.
    obstacles = [obstacle for obstacle in scenario.obstacles if obstacle.is_dynamic or obstacle.box]
    tracks = _tracks(obstacles, scenario.step_s)
    stride = fractions.Fraction(1 / (_RATE_HZ * scenario.step_s)).limit_denominator(100)
    if stride != 1:
        tracks = _resampled(tracks, stride)
    frames = np.arange(tracks.valid.shape[1])
    # A frame between two of the file's states is made from the later one too, so it is no present.
    is_recorded = frames % stride.denominator == 0
    is_dynamic = np.array([obstacle.is_dynamic for obstacle in obstacles], bool)
    is_present = tracks.valid & is_recorded & is_dynamic[:, None]
    return frames / _RATE_HZ, tracks, np.argwhere(is_present[:, :-1] & tracks.valid[:, 1:])


def _tracks(obstacles: Sequence[Obstacle], step_s: float) -> Tracks:
    last_steps = [_steps(obstacle)[-1] for obstacle in obstacles if obstacle.is_dynamic]
    num_steps = max(last_steps, default=0) + 1
    _require_room(len(obstacles), num_steps)
    states = np.zeros((len(obstacles), num_steps, 4))
    valid = np.zeros(states.shape[:2], bool)
    classes = np.array([_CLASSES.get(o.kind, AgentClass.OBJECT) for o in obstacles], int)
    size_m = default_sizes_m(classes)
    for agent, obstacle in enumerate(obstacles):
        steps = _steps(obstacle) if obstacle.is_dynamic else slice(None)
        valid[agent, steps] = True
        states[agent, steps] = obstacle.states[:, 1:] if obstacle.is_dynamic else _pose(obstacle)
        if obstacle.box:
            size_m[agent] = obstacle.box.length_m, obstacle.box.width_m
    xy_m, heading_rad, speed_mps = states[..., :2], states[..., 2], states[..., 3]
    heading_known = None
    if np.isnan(states).any():
        # In a state with no orientation, the velocity is only its x component.
        lacks_speed = np.isnan(speed_mps) | np.isnan(heading_rad)
        heading_rad, heading_known = headings_from_motion(xy_m, valid, heading_rad)
        moved_mps = signed_speed_mps(_velocities_mps(xy_m, valid, step_s), heading_rad)
        speed_mps = np.where(lacks_speed, moved_mps, speed_mps)
    return Tracks(
        ids=tuple(obstacle.id for obstacle in obstacles),
        classes=classes,
        xy_m=xy_m,
        heading_rad=wrap_angle(heading_rad),
        heading_known=heading_known,
        size_m=size_m[:, None].repeat(num_steps, axis=1),
        valid=valid,
        speed_mps=speed_mps,
    )


def _steps(obstacle: Obstacle) -> np.ndarray:
    steps = obstacle.states[:, 0].round()
    if not (len(steps) and steps[0] >= 0 and (np.diff(steps) > 0).all() and steps[-1] < 2**31):
        raise ValueError(f"the time steps of obstacle {obstacle.id} do not count upwards")
    return steps.astype(int)


def _pose(fixed: Obstacle) -> list[float]:
    assert fixed.box
    _, x_m, y_m, heading_rad, _ = fixed.states[0]
    heading_rad = np.nan_to_num(heading_rad) + fixed.box.turn_rad
    return [x_m + fixed.box.x_m, y_m + fixed.box.y_m, heading_rad, 0.0]


def _velocities_mps(xy_m: np.ndarray, valid: np.ndarray, step_s: float) -> np.ndarray:
    velocity_mps = np.zeros_like(xy_m)
    velocity_mps[:, 1:] = np.diff(xy_m, axis=1) / step_s * valid[:, :-1, None]
    return velocity_mps


def _resampled(tracks: Tracks, stride: fractions.Fraction) -> Tracks:
    """Interpolates a frame every `stride` steps."""
    assert tracks.speed_mps is not None
    agents, last_step = np.arange(len(tracks.ids)), tracks.valid.shape[1] - 1
    num_frames = last_step // stride + 1
    _require_room(len(agents), num_frames)
    sampling = Sampling(np.arange(num_frames) * float(stride), last_step)
    known = tracks.heading_known
    return dataclasses.replace(
        tracks,
        xy_m=sampling.values(tracks.xy_m, agents),
        heading_rad=wrap_angle(sampling.angles(tracks.heading_rad, agents)),
        heading_known=None if known is None else sampling.valid(known, agents),
        size_m=sampling.values(tracks.size_m, agents),
        valid=sampling.valid(tracks.valid, agents),
        speed_mps=sampling.values(tracks.speed_mps, agents),
    )


def _require_room(agents: int, frames: int) -> None:
    if agents * frames > MAX_STATES:
        raise InputError(
            f"{agents:,} obstacles over {frames:,} steps are past the limit of {MAX_STATES:,} for "
            "their product. Cut it into shorter scenarios."
        )
