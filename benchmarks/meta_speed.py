"""A meta-step beside a per-task PyTorch loop on the same head, and the cost of adapting.

python -m benchmarks.meta_speed BASE

BASE is a run of `stse size=small`. The traffic is simulated. It needs `pip install torch`.

Both sides differentiate the `maml` preset's head through five steps, on features that are already
encoded, and their gradients must agree. Each time is the fastest of several. Adapted and unadapted
forecasts take turns, with features included, and their medians count.
"""

import argparse
import dataclasses
import functools
import math
import timeit
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import torch

import mfjax
from benchmarks.adaptation.encoded import initial_variables, maml_config
from benchmarks.real_time import RATE_HZ, live_frames
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.simulator import simulate
from mfjax.inference.head import STEP_SIZE_GAIN, STEP_SIZES, Head
from mfjax.inference.loading import trained_forecaster
from mfjax.meta import paths
from mfjax.models import maml
from mfjax.runs.run_folder import Run

TASKS, STEPS, SOFTENING_M = 32, 5, 0.05
FRAMES, FILLING_FRAMES = 180, 80  # After 8 s, every agent can have a whole support.
HIDDEN, OUTPUT = "residual/hidden", "residual/output/kernel"


def fastest_ms(function: Callable[[], object], repeats: int = 20) -> float:
    function()
    return 1000 * min(timeit.repeat(function, number=1, repeat=repeats))


def jax_meta_gradient(config: mfjax.Config, variables, batch: Batch) -> Callable[[], dict]:
    encoded = Head(config, variables, ["residual"]).encode(batch)
    tasks, keys = (
        jax.tree.map(lambda x: x[:, None], encoded),
        jax.random.split(jax.random.key(0), TASKS),
    )

    def loss(learnt, variables, tasks):
        whole = {**variables, "params": paths.replaced(variables["params"], learnt)}
        return Head(config, whole, ["residual"]).meta_loss(None, tasks, keys).mean()

    learnt = paths.select(variables["params"], ["residual", STEP_SIZES])
    gradient, arguments = jax.jit(jax.grad(loss)), jax.device_put((learnt, variables, tasks))
    return lambda: jax.block_until_ready(gradient(*arguments))


def torch_meta_gradient(config: mfjax.Config, variables, batch: Batch) -> Callable[[], dict]:
    """The same head, losses, guard and learnt step sizes, as MAML is usually written in PyTorch."""
    window, seen = config.features.spec.window, {}

    def record(method, arguments, options, context):
        if isinstance(context.module, maml.Residual):
            seen["base"], seen["features"], _ = arguments
        elif context.module.path == ("residual", "hidden"):
            (seen["context"],) = arguments
        return method(*arguments, **options)

    with nn.intercept_methods(record):
        config.model.build(config.features.spec).apply(variables, batch.inputs)
    base, past, future = seen["base"], batch.inputs.target, batch.future
    arrays = (seen["context"], base.history_xy_m, base.xy_m, base.logits)
    arrays += (past.xy_m, past.valid, future.xy_m, future.valid)
    tasks = list(
        zip(*(torch.tensor(np.array(x), dtype=torch.float32) for x in arrays), strict=True)
    )
    basis = config.model.decoder.basis_over(window)
    to_past, to_future = (
        torch.tensor(basis.terms(times_s) @ maml.bends(basis), dtype=torch.float32)
        for times_s in (window.history_times_s, window.future_times_s)
    )
    learnt = paths.select(variables["params"], ["residual", STEP_SIZES])
    weights = {path: torch.tensor(np.array(x), requires_grad=True) for path, x in learnt.items()}

    def error(xy_m, true_m, valid):
        off_m = ((xy_m - true_m).square().sum(-1) + SOFTENING_M**2).sqrt() - SOFTENING_M
        return (off_m * valid).sum(-1) / valid.sum().clamp(min=1)

    def task_loss(context, past_m, future_m, logits, true_past_m, seen_steps, true_m, valid):
        hidden = torch.tanh(context @ weights[f"{HIDDEN}/kernel"] + weights[f"{HIDDEN}/bias"])
        motion = context[:, seen["features"].shape[-1] :]
        read = torch.cat([hidden / math.sqrt(hidden.shape[1]), motion, torch.eye(len(logits))], -1)

        def support(kernel):
            bends = (read @ kernel)[:, 1:].reshape(len(logits), -1, 2)
            return error(past_m + to_past @ bends, true_past_m, seen_steps).mean()

        def query(kernel, misfit):
            output = read @ kernel
            bends = output[:, 1:].reshape(len(logits), -1, 2)
            least, winner = error(future_m + to_future @ bends, true_m, valid).min(0)
            surprise = -(logits + output[:, 0]).log_softmax(0)[winner]
            return least + surprise + config.loss.history * misfit

        kernel = weights[OUTPUT]
        sizes = config.meta.step_size * (STEP_SIZE_GAIN * weights[f"{STEP_SIZES}/{OUTPUT}"]).exp()
        misfit = support(kernel)
        total = query(kernel, misfit)
        for _ in range(STEPS):
            tried = kernel - sizes * torch.autograd.grad(misfit, kernel, create_graph=True)[0]
            if (after := support(tried)) <= misfit:
                kernel, misfit = tried, after
            else:
                sizes = sizes / 2
            total = total + query(kernel, misfit)
        return total / (STEPS + 1)

    def gradient() -> dict:
        loss = torch.stack([task_loss(*task) for task in tasks]).mean()
        return dict(zip(weights, torch.autograd.grad(loss, list(weights.values())), strict=True))

    return gradient


def in_turns_ms(sides: Sequence[Callable], calls: Iterable[tuple], warm_up: int) -> np.ndarray:
    """Returns each side's median time. They take turns, so that both meet the same machine."""
    took_s = [
        [timeit.timeit(functools.partial(side, *arguments), number=1) for side in sides]
        for arguments in calls
    ]
    return 1000 * np.median(took_s[warm_up:], axis=0)


def main(base: Path) -> None:
    config, scene = maml_config(base, "history"), simulate(0, 2)
    variables = initial_variables(config, base, seed=0)
    scene = dataclasses.replace(scene, targets=scene.targets[:TASKS])
    examples = [Example(scene, *target) for target in scene.targets.tolist()]
    batch = build_batch(examples, config.training_spec, with_future=True)

    ours, theirs = (
        make(config, variables, batch) for make in (jax_meta_gradient, torch_meta_gradient)
    )
    np.testing.assert_allclose(ours()[OUTPUT], theirs()[OUTPUT], rtol=1e-2, atol=1e-3)
    ours_ms, theirs_ms = fastest_ms(ours), fastest_ms(theirs, repeats=5)
    print(
        f"A meta-gradient over {TASKS} tasks: {ours_ms:.1f} ms, and {theirs_ms:.0f} ms in PyTorch, "
        f"{theirs_ms / ours_ms:.0f} times as long"
    )

    model = trained_forecaster(dataclasses.replace(Run.open(base), config=config), variables)
    model = dataclasses.replace(model, batch_size=TASKS)  # So that neither side pads.
    streams = [
        x.stream(scene.road_map) for x in (model, model.with_adaptation(STEPS, support="agent"))
    ]
    frames = zip(live_frames(scene, TASKS), np.arange(FRAMES) / RATE_HZ, strict=False)
    timings = {
        "history": in_turns_ms([model, model.with_adaptation(STEPS)], [(scene,)] * 50, warm_up=5),
        "agent, in a stream": in_turns_ms([x.update for x in streams], frames, FILLING_FRAMES),
    }
    for support, (plain_ms, adapted_ms) in timings.items():
        print(
            f"{TASKS} agents, {STEPS} steps on {support}: {adapted_ms:.0f} ms, and {plain_ms:.0f} "
            f"ms plain, a ratio of {adapted_ms / plain_ms:.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("base", type=Path)
    main(parser.parse_args().base)
