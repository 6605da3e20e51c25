"""How long `stse size=small` takes over each frame of a live 20-agent scene, features included.

python -m benchmarks.real_time [--model MODEL] [--agents 20] [--frames 900]

The traffic is simulated, and given at 10 Hz as bare positions and types, so headings are derived
too. Without a model it trains one for two steps: speed does not depend on the weights. It exits
with 1 unless 99% of the frames are done before the next one is due.
"""

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfjax
from input_pipeline.simulator import simulate

RATE_HZ, CORES = 10, 2


def live_frames(scene: mfjax.Scene, agents: int) -> Iterator[dict[str, np.ndarray]]:
    """Replays the scene's tracks for ever, `agents` at a time, under ever new ids."""
    tracks, serials = scene.tracks, itertools.count()
    turns = itertools.cycle(np.flatnonzero(tracks.valid.sum(axis=1) > 1))

    def one_after_another() -> Iterator[tuple[int, str, float, float]]:
        for agent in turns:
            seen, serial = tracks.valid[agent], next(serials)
            seen_s, kind = scene.time_s[seen], mfjax.AgentClass(tracks.classes[agent]).name
            ticks_s = np.arange(seen_s[0], seen_s[-1], 1 / RATE_HZ)
            path_m = (np.interp(ticks_s, seen_s, axis) for axis in tracks.xy_m[agent, seen].T)
            yield from ((serial, kind, x, y) for x, y in zip(*path_m, strict=True))

    for rows in zip(*(one_after_another() for _ in range(agents)), strict=True):
        columns = map(np.array, zip(*rows, strict=True))
        yield dict(zip(("track_id", "type", "x", "y"), columns, strict=True))


def untrained_model() -> mfjax.Forecaster:
    with tempfile.TemporaryDirectory() as folder:
        data = mfjax.prepare("simulated", out=Path(folder, "data"), scenes=3, workers=1).path
        overrides = ["size=small", "train.steps=2"]
        return mfjax.load(mfjax.train("stse", data=data, out=f"{folder}/run", overrides=overrides))


def main(model: str | None, agents: int, frames: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    forecaster, scene = mfjax.load(model) if model else untrained_model(), simulate(0, 2)
    started = time.perf_counter()
    stream = forecaster.stream(scene.road_map)
    start_s, took_ms, ids = time.perf_counter() - started, [], set()
    processor_s = time.process_time()
    for number, frame in enumerate(itertools.islice(live_frames(scene, agents), frames)):
        started = time.perf_counter()
        forecast = stream.update(frame, number / RATE_HZ)
        took_ms.append(1000 * (time.perf_counter() - started))
        assert len(forecast.xy_m) == agents
        ids.update(forecast.track_ids)

    processor_ms = 1000 * (time.process_time() - processor_s) / frames
    median_ms, slow_ms, worst_ms = np.percentile(took_ms, [50, 99, 100])
    print(
        f"{frames} frames of {agents} simulated agents, {len(ids)} in all, on up to {CORES} cores"
    )
    print(f"starting the stream: {start_s:.1f} s")
    print(f"a frame: median {median_ms:.0f} ms, 99% {slow_ms:.0f} ms, worst {worst_ms:.0f} ms")
    print(f"processor time, all threads together: {processor_ms:.0f} ms a frame")
    print(f"{1000 / np.mean(took_ms):.0f} frames a second, where {RATE_HZ} are needed")
    if slow_ms > 1000 / RATE_HZ:
        raise SystemExit(f"That is too slow for {RATE_HZ} Hz.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--model", help="a run or an export")
    parser.add_argument("--agents", type=int, default=20)
    parser.add_argument("--frames", type=int, default=900)
    main(**vars(parser.parse_args()))
