"""The train step of `stse size=small` on a batch in memory, beside the same network in PyTorch.

    python -m benchmarks.train_step

It needs PyTorch. mfjax has the devices and the allocator's settings of `mfjax train`; set
JAX_NUM_CPU_DEVICES=1 for those of `mfjax.train`. PyTorch runs eagerly on every core, with the same
allocator. They take turns, and each one's median counts.
"""

import dataclasses
import itertools
import statistics
import time
from collections.abc import Callable

import jax
import numpy as np
import torch

import mfjax
from benchmarks.torch_stse import Stse
from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Batch, build_batch
from input_pipeline.features.examples import examples_of
from input_pipeline.simulator import simulate
from mfjax.cli.process import use_a_device_for_each_core
from mfjax.layers.tracks import state_features, with_target_first
from mfjax.training.allocator import keeping_freed_memory
from mfjax.training.compiled_step import CompiledStep

TURNS, STEPS = 7, 20


def ours(compiled: CompiledStep, batch: Batch) -> Callable[[], None]:
    state, (batch,) = compiled.initial_state(), compiled.on_device([batch])

    def run() -> None:
        nonlocal state
        for _ in range(STEPS):
            state, _ = compiled.advance(state, batch)
        assert not state.diverged_at

    return run


def theirs(model: Stse, batch: Batch) -> Callable[[], None]:
    agents = with_target_first(batch.inputs.target, batch.inputs.neighbours)
    arrays = batch.inputs.raster, state_features(agents), agents.valid, batch.future.xy_m
    tensors = [torch.from_numpy(np.array(array)) for array in arrays]
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)

    def run() -> None:
        for _ in range(STEPS):
            optimizer.zero_grad()
            model.loss(*tensors).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), model.config.optimizer.clip_norm)
            optimizer.step()

    return run


def step_ms(run: Callable[[], None]) -> float:
    time.sleep(0.3)  # For the other side's threads to stop spinning.
    started = time.perf_counter()
    run()
    return 1000 * (time.perf_counter() - started) / STEPS


def main() -> None:
    config = mfjax.load_config("stse", {"size": "small"})
    config = dataclasses.replace(config, features=config.features.resolved(NUSCENES.window))
    use_a_device_for_each_core(config)
    spec, size = config.training_spec, config.train.batch_size
    scenes = (simulate(0, index) for index in itertools.count())
    examples = (example for scene in scenes for example in examples_of(scene, spec.window))
    batch = build_batch(list(itertools.islice(examples, size)), spec, with_future=True)

    compiled, model = CompiledStep(config, jax.devices()), Stse(config)
    parameters = sum(array.numel() for array in model.parameters() if array.requires_grad)
    if parameters != compiled.num_parameters:
        raise SystemExit("The two networks differ in size. Update torch_stse.py.")
    runs = {
        f"PyTorch, {torch.get_num_threads()} threads": theirs(model, batch),
        f"mfjax, {jax.device_count()} device(s)": ours(compiled, batch),
    }
    with keeping_freed_memory():
        _, *turns = ([step_ms(run) for run in runs.values()] for _ in range(1 + TURNS))
    print(f"{parameters:,} parameters, batches of {size}")
    medians_ms = [statistics.median(times_ms) for times_ms in zip(*turns, strict=True)]
    for name, median_ms in zip(runs, medians_ms, strict=True):
        print(f"{name}: {median_ms:.1f} ms a step, {1000 * size / median_ms:,.0f} examples/s")
    ratios = [peer_ms / own_ms for peer_ms, own_ms in turns]
    print(
        f"{medians_ms[0] / medians_ms[1]:.2f} times as fast "
        f"({min(ratios):.2f} to {max(ratios):.2f} in single turns)"
    )


if __name__ == "__main__":
    main()
