"""Trains many small runs side by side, one on each core."""

import concurrent.futures
import os
import queue
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path


def train_all(commands: Mapping[Path, Sequence[str]]) -> None:
    """Takes each run's folder and the other arguments of `mfjax train`. Finished runs are kept.

    A small model gains little from a second core, so this is nearly twice as fast as in turn.
    """
    can_pin = hasattr(os, "sched_getaffinity")
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in os.sched_getaffinity(0) if can_pin else [0]:
        free.put(core)

    def train(out: Path) -> None:
        core = free.get()
        pinned = ["taskset", "-c", str(core)] if can_pin else []
        command = [*pinned, sys.executable, "-m", "mfjax", "train", "--out", out, *commands[out]]
        result = subprocess.run(command, capture_output=True, text=True)
        free.put(core)
        if result.returncode:
            raise SystemExit(f"{out}: {result.stderr.splitlines()[-1]}")
        print(f"Trained {out}", file=sys.stderr)

    with concurrent.futures.ThreadPoolExecutor(free.qsize()) as pool:
        list(pool.map(train, commands))
