"""How many agents the model forecasts in a second on 2 cores, from scenes to world positions.

python -m benchmarks.nuscenes_small.speed DATA [--split val]

It exits with 1 below 300, the rate that Pathiraja et al. report on a GPU.
"""

import argparse
import os
import time

import mfjax

_CORES, _WANTED_PER_S = 2, 300


def main(data: str, split: str, model: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:_CORES])
    scenes, started = mfjax.Store(data).select(split), time.perf_counter()
    forecaster = mfjax.load(model)
    forecaster(scenes[0])
    print(f"loading, compiling and the first scene: {time.perf_counter() - started:.1f} s")
    started = time.perf_counter()
    agents = sum(len(forecast.xy_m) for forecast in forecaster.forecast_scenes(scenes))
    rate = agents / (time.perf_counter() - started)
    print(f"{agents:,} agents at {rate:.0f} a second, with reading and features")
    if rate < _WANTED_PER_S:
        raise SystemExit(f"That is less than {_WANTED_PER_S} a second.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="prepared")
    parser.add_argument("--split", default="val")
    parser.add_argument("--model", default="nuscenes-small")
    main(**vars(parser.parse_args()))
