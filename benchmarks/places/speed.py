"""What watching a site costs: in a stream of 100 agents after six minutes, and in `evaluate`.

python -m benchmarks.places.speed STORES

It exits with 1 if a frame takes over 1.5 times as long as a frozen one, or `evaluate` 3 times.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.speed import crowd

_AGENTS, _WATCHED_S, _TIMED_FRAMES = 100, 360, 150
_JUNCTION = crowd(_AGENTS)
_MIDDLE_M = _JUNCTION.tracks.xy_m.mean(axis=(0, 1)) @ [1, 1j]
_MOST = {"A frame": 1.5, "evaluate": 3.0}


def frame(time_s: float) -> dict:
    """Cars go round rings of the map, each under a new id every half minute."""
    rng = np.random.default_rng(0)
    radius_m, speed_mps, phase = rng.uniform((20, 4, 0), (80, 14, 30), (_AGENTS, 3)).T
    xy_m = _MIDDLE_M + radius_m * np.exp(1j * (phase + speed_mps / radius_m * time_s))
    ids = np.arange(_AGENTS) + _AGENTS * ((time_s + phase) // 30).astype(int)
    return {"track_id": ids, "x": xy_m.real, "y": xy_m.imag, "type": ["car"] * _AGENTS}


def frame_s(frozen: mfjax.Forecaster, watching: mfjax.Forecaster) -> np.ndarray:
    """The mean, so that the frames in which the memory grows count too."""
    road_map = _JUNCTION.road_map
    streams, totals_s = [frozen.stream(road_map), watching.stream(road_map)], np.zeros(2)
    for time_s in np.arange(0, _WATCHED_S, 2.0):
        for stream in streams:
            stream.observe(frame(time_s), time_s)
    for number in range(-80, _TIMED_FRAMES):
        rows = frame(time_s := _WATCHED_S + 8 + number / 10)
        for side, stream in enumerate(streams):
            started = time.perf_counter()
            stream.update(rows, time_s)
            totals_s[side] += (time.perf_counter() - started) * (number >= 0)
    return totals_s / _TIMED_FRAMES


def evaluate_s(model: mfjax.Forecaster, stores: Path) -> float:
    started = time.perf_counter()
    mfjax.evaluate(model, data=stores / "dlr-ut", split="val")
    return time.perf_counter() - started


def main(stores: Path) -> None:
    frozen = mfjax.load("general-small")
    models = frozen, frozen.with_adaptation(5, support="scene", online=True)
    times_s = {"A frame": frame_s(*models)}
    times_s["evaluate"] = np.min(
        [[evaluate_s(x, stores) for x in models] for _ in range(2)], axis=0
    )
    for name, (before_s, after_s) in times_s.items():
        print(f"{name}: {before_s:.4f} s frozen, and {after_s / before_s:.2f} times that adapting")
    if any(after_s > _MOST[name] * before_s for name, (before_s, after_s) in times_s.items()):
        raise SystemExit(f"That is more than {_MOST}.")


if __name__ == "__main__":
    logging.getLogger("mfjax").setLevel(logging.ERROR)
    main(Path(sys.argv[1]))
