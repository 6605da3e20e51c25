"""Makes simulated traffic as hard to foresee as real traffic.

In a simulation everyone hurries to the speed limit, keeps to a line, and stops only for a reason
that is in the scene. A model that learns so is too sure of itself on real tracks.
"""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

import mfjax
from input_pipeline.geometry import as_complex, as_pairs
from input_pipeline.scene import IS_MOTORISED
from input_pipeline.worlds.scenes import RATE_HZ, targets_among
from input_pipeline.worlds.signals import drift

_VEHICLE_PACES, _OTHER_PACES = (0.55, 1.1), (0.65, 1.15)
_SHARED_HASTE = 0.15  # The spread of the logarithm of a whole scene's pace, as time goes on.
_VEHICLE_LAG_S, _OTHER_LAG_S = 0.7, 0.5
_FAST_MPS = 20.0
_WAVES, _WAVELENGTHS_M, _MOST_SLOPE = 12, (6.0, 60.0), 0.15
_THINNED_SHARE, _STRAYS_SHARE = 0.35, 0.85
_WEAVE_M, _WANDER_M = 0.3, (0, 0, 0.03, 0.07, 0.13)
_GRAIN = 2.0**-11


def varied(scene: mfjax.Scene, rng: np.random.Generator) -> mfjax.Scene:
    """Returns the scene with other clocks, bent paths, fewer who move, and more who never do."""
    tracks = scene.tracks
    for change in (_retimed, _bent, _weaving, _thinned, _with_strays, _wandering):
        tracks = change(tracks, rng)
    rounded = {
        name: np.trunc(getattr(tracks, name) / _GRAIN) * _GRAIN for name in ("xy_m", "heading_rad")
    }
    if not len(targets := targets_among(tracks.valid)):
        return scene
    return dataclasses.replace(
        scene, tracks=dataclasses.replace(tracks, **rounded), targets=targets
    )


def _retimed(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """Varying the clock and not the position keeps a standstill a standstill."""
    clock = _clocks(tracks, rng)
    agents, last = np.arange(len(clock))[:, None], clock.shape[1] - 1
    before = np.clip(np.floor(clock), 0, last - 1).astype(int)
    valid = tracks.valid[agents, before] & tracks.valid[agents, before + 1]
    valid &= (clock >= 0) & (clock <= last)

    def on_the_clock(values: np.ndarray) -> np.ndarray:
        start, end = values[agents, before], values[agents, before + 1]
        return start + (clock - before) * (end - start)

    return dataclasses.replace(
        tracks,
        xy_m=as_pairs(on_the_clock(as_complex(tracks.xy_m))),
        heading_rad=np.angle(on_the_clock(np.exp(1j * tracks.heading_rad))),
        size_m=tracks.size_m.max(axis=1),
        valid=valid,
    )


def _clocks(tracks: mfjax.Tracks, rng: np.random.Generator) -> Float[np.ndarray, "agents frames"]:
    """Returns the frame that each agent has reached. Most of it is shared, so queues stay so."""
    is_vehicle, frames = IS_MOTORISED[tracks.classes][:, None], tracks.valid.shape[1]
    has_step = tracks.valid[:, 1:] & tracks.valid[:, :-1]
    top_mps = RATE_HZ * (abs(np.diff(as_complex(tracks.xy_m))) * has_step).max(axis=1)
    calm = 1 / (1 + (np.quantile(top_mps, 0.8) / _FAST_MPS) ** 4)
    memories = (8.0 * RATE_HZ, rng.uniform(0.3, 1.5) * RATE_HZ)
    haste = calm * _SHARED_HASTE * rng.random(2)[:, None] * drift(rng, (2, frames), *memories)
    vehicles = rng.uniform(*_VEHICLE_PACES) ** max(calm, 0.3) * np.exp(haste[0])
    pace = np.where(is_vehicle, vehicles, rng.uniform(*_OTHER_PACES) * np.exp(haste[1] / 2))
    lag_s = np.where(is_vehicle, _VEHICLE_LAG_S * max(calm, 0.2), _OTHER_LAG_S)
    lag_s = lag_s * rng.uniform(0.2, 1.6) * rng.uniform(0.5, 1.5, lag_s.shape)
    # A lag of a second over six is a sixth of the pace.
    clock = (pace * np.exp(lag_s / 6 * drift(rng, pace.shape, *memories))).cumsum(axis=1)
    return clock - clock[:, [frames // 2]] + frames // 2


def _bent(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """Bends the ground under walkers and cyclists, so that those who go together still do."""
    is_bent = ~IS_MOTORISED[tracks.classes]
    numbers = 2 * np.pi / np.exp(rng.uniform(*np.log(_WAVELENGTHS_M), _WAVES))
    waves = numbers * _directions(rng, _WAVES)
    heights_m = _MOST_SLOPE * rng.uniform(0.3, 1) * _directions(rng, _WAVES) / numbers
    heights_m *= np.sqrt(2 / _WAVES)
    points_m, phases = as_complex(tracks.xy_m).copy(), rng.uniform(0, 2 * np.pi, _WAVES)
    is_cyclist = tracks.classes[is_bent] == mfjax.AgentClass.BICYCLE
    angles = (points_m[is_bent][..., None] * waves.conj()).real + phases
    points_m[is_bent] += np.sin(angles) @ heights_m * np.where(is_cyclist, 0.35, 1)[:, None]
    return dataclasses.replace(tracks, xy_m=as_pairs(points_m))


def _weaving(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """Adds swerves that look like the start of a turn, and come to nothing."""
    points_m = as_complex(tracks.xy_m)
    steps_m = abs(np.diff(points_m)) * (tracks.valid[:, 1:] & tracks.valid[:, :-1])
    gone_m = np.pad(steps_m.cumsum(axis=1), ((0, 0), (1, 0)))
    is_walker = tracks.classes == mfjax.AgentClass.PEDESTRIAN
    # It goes by distance, counted in frames at a usual speed, so that who stands does not weave.
    strides = gone_m / np.where(is_walker, 1.3, 4.0)[:, None] * RATE_HZ
    agents, length = len(strides), int(strides.max()) + 2
    memories = (rng.uniform(1, 4) * RATE_HZ, rng.uniform(0.5, 1.5) * RATE_HZ, 0.3 * RATE_HZ)
    rows = np.flatnonzero(~IS_MOTORISED[tracks.classes])
    offsets_m = np.zeros_like(points_m)
    spread_m = _WEAVE_M * rng.uniform(0.2, 1.5) * rng.uniform(0.3, 1.5, agents)
    for row, (x, y) in zip(rows, drift(rng, (len(rows), 2, length), *memories), strict=True):
        offsets_m[row] = spread_m[row] * np.interp(strides[row], np.arange(length), x + 1j * y)
    return dataclasses.replace(tracks, xy_m=as_pairs(points_m + offsets_m))


def _wandering(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """A labelled box drifts about its road user, in the future as in the past."""
    agents, frames = tracks.valid.shape
    memories = (rng.uniform(1, 6) * RATE_HZ, rng.uniform(0.1, 0.8) * RATE_HZ)
    spread_m = rng.choice(_WANDER_M) * rng.lognormal(0, 0.6, (agents, 1, 1))
    spread_m[~IS_MOTORISED[tracks.classes]] /= 2
    wander_m = spread_m * drift(rng, (agents, 2, frames), *memories).swapaxes(1, 2)
    return dataclasses.replace(tracks, xy_m=tracks.xy_m + wander_m)


def _thinned(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """No sensor sees everyone, so a car may stop for no reason that shows."""
    seen_share = rng.uniform(0.25, 0.8) if rng.random() < _THINNED_SHARE else 1
    is_kept = (rng.random(len(tracks.ids)) < seen_share) & tracks.valid.any(axis=1)
    return _only(tracks, np.flatnonzero(is_kept)) if is_kept.any() else tracks


def _with_strays(tracks: mfjax.Tracks, rng: np.random.Generator) -> mfjax.Tracks:
    """Adds copies of road users that stay put beside their paths, alone or in short rows."""
    if rng.random() > _STRAYS_SHARE or not tracks.valid.any():
        return tracks
    sightings = np.argwhere(tracks.valid)
    models, places_m, headings_rad = [], [], []
    for agent, frame in rng.choice(sightings, 1 + rng.poisson(len(tracks.ids) / 6)):
        is_vehicle = IS_MOTORISED[tracks.classes[agent]]
        ahead = np.exp(1j * tracks.heading_rad[agent, frame])
        aside_m = rng.choice([-1, 1]) * (3 + rng.exponential(6))
        first_m = complex(*tracks.xy_m[agent, frame]) + 1j * ahead * aside_m
        turn = rng.choice([1, 1, -1, 1j, -1j])
        gap_m = (7 if turn.real else 3) * rng.uniform(0.8, 1.5) if is_vehicle else 1
        for place in range(rng.geometric(0.5)):
            models.append(agent)
            places_m.append(first_m + ahead * gap_m * place)
            headings_rad.append(np.angle(ahead * turn))
    count = len(tracks.ids)
    joined = _only(tracks, np.r_[np.arange(count), models])
    xy_m, heading_rad, valid = joined.xy_m.copy(), joined.heading_rad.copy(), joined.valid.copy()
    xy_m[count:] = as_pairs(np.array(places_m))[:, None]
    heading_rad[count:], valid[count:] = np.array(headings_rad)[:, None], True
    size_m = joined.size_m.max(axis=1)
    return dataclasses.replace(
        joined, xy_m=xy_m, heading_rad=heading_rad, size_m=size_m, valid=valid
    )


def _only(tracks: mfjax.Tracks, agents: np.ndarray) -> mfjax.Tracks:
    arrays = ("classes", "xy_m", "heading_rad", "size_m", "valid")
    ids = tuple(map(str, range(len(agents))))
    return mfjax.Tracks(ids=ids, **{name: getattr(tracks, name)[agents] for name in arrays})


def _directions(rng: np.random.Generator, count: int) -> Complex[np.ndarray, "count"]:
    return np.exp(2j * np.pi * rng.random(count))
