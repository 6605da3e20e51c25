"""Training `stse size=small` in mfjax, and the same network in PyTorch fed by the devkit.

    python -m benchmarks.training NUSCENES_MINI

It needs PyTorch. Neither side's start-up or compilation is counted.

The networks have the same parameters and batches. The peer uses the better of no loader workers and
one for each core. Nearly all of the gain is in the input pipeline.
"""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import torch

import mfjax
from benchmarks.devkit_examples import DevkitExamples
from benchmarks.peers import devkit_helper, target_tokens
from benchmarks.torch_stse import Stse
from mfjax.runs.variables import load_variables

OUR_STEPS, THEIR_STEPS, WARM_UP_STEPS = 600, 6, 2


def torch_rate(model: Stse, batches: Iterable[Sequence[torch.Tensor]]) -> float:
    optimizer, examples = torch.optim.AdamW(model.parameters()), 0
    for step, batch in enumerate(batches, 1):
        optimizer.zero_grad()
        model.loss(*batch).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), model.config.optimizer.clip_norm)
        optimizer.step()
        examples += len(batch[0])
        if step == WARM_UP_STEPS:
            started, examples = time.perf_counter(), 0
    return examples / (time.perf_counter() - started)


def main(root: Path, folder: Path) -> None:
    store = mfjax.prepare("nuscenes", root, out=folder / "data")
    config = mfjax.load_config("stse", {"size": "small", "train.steps": OUR_STEPS})
    model, batch_size = Stse(config), config.train.batch_size
    tokens = [pair for scene in store.select("mini_train") for pair in target_tokens(scene)]
    examples = DevkitExamples(devkit_helper(root), tokens, config)
    theirs = {}
    for workers in (0, len(os.sched_getaffinity(0))):
        sampler = torch.utils.data.RandomSampler(
            examples, num_samples=batch_size * (WARM_UP_STEPS + THEIR_STEPS)
        )
        loader = torch.utils.data.DataLoader(
            examples, batch_size, sampler=sampler, num_workers=workers
        )
        theirs[workers] = torch_rate(model, loader)

    run = mfjax.train(config, data=store.path, out=folder / "run")
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    steady = [line for line in lines if line["phase"] == "train"][1:]
    ours = statistics.harmonic_mean(line["examples_per_s"] for line in steady)
    waiting = statistics.mean(line["input_wait_share"] for line in steady)

    sizes = {
        sum(array.size for array in jax.tree.leaves(load_variables(run)["params"])),
        sum(array.numel() for array in model.parameters() if array.requires_grad),
    }
    if len(sizes) > 1:
        raise SystemExit(f"The two networks differ in size: {sizes}. Update torch_stse.py.")
    print(f"{sizes.pop():,} parameters, batches of {batch_size}")
    for workers, rate in theirs.items():
        print(f"PyTorch and the devkit, {workers} workers: {rate:.1f} examples/s")
    print(f"mfjax: {ours:.0f} examples/s, waiting for input {waiting:.1%} of the time")
    print(f"{ours / max(theirs.values()):.0f} times as fast")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
