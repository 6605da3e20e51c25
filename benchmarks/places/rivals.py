"""Other ways to adapt at a site. Each learns from the frozen encoder's view of elapsed examples."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mfjax
from benchmarks.places.examples import Examples
from benchmarks.places.sites import Site
from input_pipeline.features.agent_frames import Pasts
from input_pipeline.sites.sightings import FUTURE_S
from input_pipeline.sites.tasks import split_in_time
from mfjax.inference.batches import in_parts, joined, taken
from mfjax.layers.site_attention import shift_terms

UPDATE_EVERY_S, SUPPORT, TASKS = 5.0, 64, 4
_TERMS = shift_terms(FUTURE_S)[:3]
_FEATURES = 16
_LOOP = mfjax.meta.InnerLoop(steps=5, step_size=1e-3, inner_params=("velocity", "share"))


class Encoded(NamedTuple):
    encoding: np.ndarray
    pasts: Pasts
    true_m: np.ndarray
    time_s: np.ndarray
    track: np.ndarray


def encoded(model: mfjax.Forecaster, site: Site, examples: Examples) -> Encoded:
    attend, parts = functools.partial(_attend, model.module, model.variables), []
    for scene in site:
        stride = 1 / np.diff(scene.time_s).mean() / model.features.window.rate_hz
        order, inputs = model.whole_scenes.decoder_inputs(scene, round(stride, 6))
        parts.append(taken((in_parts(attend, inputs, 128), inputs[0]), order))
    return Encoded(*joined(parts), examples.true_m, examples.watched_s.astype("f4"), examples.track)


@functools.partial(jax.jit, static_argnums=0)
def _attend(module, variables, inputs):
    return module.apply(variables, *inputs, False, method=type(module)._attend)


class Rivals:
    """Each method's `*_errors` gives every example's minADE 5, from what had elapsed before it."""

    def __init__(self, model: mfjax.Forecaster):
        config = model.trained.config.model
        self.start = model.variables["params"]["decoder"]
        self._decoder = mfjax.layers.VelocityDecoder(
            config.modes, config.degree, model.features.window, 2 * config.width
        )

    def paths_m(self, params, some: Encoded):
        return self._decoder.apply({"params": params}, some.encoding, some.pasts, FUTURE_S).xy_m

    def loss(self, params, some: Encoded):
        errors_m = _errors_m(self.paths_m(params, some), some)
        return (0.5 * errors_m[:, 0] + errors_m[:, :5].min(axis=1)).mean()

    @functools.partial(jax.jit, static_argnums=0)
    def errors(self, params, some: Encoded):
        return _errors_m(self.paths_m(params, some), some)[:, :5].min(axis=1)

    def frozen_errors(self, site: Encoded, params=None) -> np.ndarray:
        return in_parts(functools.partial(self.errors, params or self.start), site, SUPPORT)

    def fine_tuning_errors(self, site: Encoded, rate: float, seed: int) -> np.ndarray:
        """Adam on the whole decoder: 5 steps at each update, on draws from all that has elapsed."""
        rng, found = np.random.default_rng(seed), np.zeros(len(site.track))
        params, state = self.start, optax.scale_by_adam().init(self.start)
        for elapsed, rows in _updates(site):
            for draw in rng.choice(elapsed, (5, SUPPORT)) if len(elapsed) else ():
                params, state = self._descend(params, state, taken(site, draw), rate)
            found[rows] = self.frozen_errors(taken(site, rows), params)
        return found

    @functools.partial(jax.jit, static_argnums=0)
    def _descend(self, params, state, some: Encoded, rate: float):
        return _adam_step(jax.grad(self.loss)(params, some), params, state, rate)

    def inner_loop_errors(self, method: str, site: Encoded, learnt, seed: int) -> np.ndarray:
        rng, found = np.random.default_rng(seed), np.zeros(len(site.track))
        for elapsed, rows in _updates(site):
            params = learnt[0]
            if len(elapsed):
                params = self._adapted(method, learnt, taken(site, rng.choice(elapsed, SUPPORT)))
            found[rows] = self.frozen_errors(taken(site, rows), params)
        return found

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def _adapted(self, method: str, learnt, support: Encoded):
        return mfjax.meta.adapt(self.loss, learnt[0], support, *_loop_and_sizes(method, learnt))

    def inner_loop(self, method: str, sites: Sequence[Encoded], steps: int, seed: int, rate: float):
        """Learns the decoder's start. MAML also learns a step size for each array that adapts."""
        paths = mfjax.meta.initial_step_sizes(self.start, _LOOP)
        learnt = self.start, dict.fromkeys(paths, jnp.zeros(()))
        step = functools.partial(self._outer_step, method)
        return _meta_trained(step, learnt, sites, steps, rate, seed)

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def _outer_step(self, method: str, learnt, state, tasks, rate: float):
        def objective(learnt):
            loop = _loop_and_sizes(method, learnt)
            return mfjax.meta.meta_loss(self.loss, learnt[0], *tasks, *loop).mean()

        return _adam_step(jax.grad(objective)(learnt), learnt, state, rate)

    def last_layer_errors(self, site: Encoded, learnt, seed: int) -> np.ndarray:
        """The posterior takes in each example once, and shifts all the modes."""
        (projection, layer), found, seen = learnt, np.zeros(len(site.track)), 0
        for elapsed, rows in _updates(site):
            for start in range(seen, len(elapsed), SUPPORT):
                places = start + np.arange(SUPPORT)
                some = taken(site, elapsed[places.clip(max=len(elapsed) - 1)])
                layer = self._posterior(projection, layer, some, places < len(elapsed))
            shifted = functools.partial(self._shifted_errors, projection, layer)
            found[rows], seen = in_parts(shifted, taken(site, rows), SUPPORT), len(elapsed)
        return found

    def _regression(self, projection, some: Encoded):
        features = jnp.tanh(some.encoding @ projection).at[:, 0].set(1)
        off_m = (some.true_m - self.paths_m(self.start, some)[:, 0]).swapaxes(-1, -2)
        # A rare turn would otherwise drag every mode after it.
        return features, (off_m.clip(-2, 2) @ np.linalg.pinv(_TERMS)).reshape(len(features), -1)

    @functools.partial(jax.jit, static_argnums=0)
    def _posterior(self, projection, layer, some: Encoded, weights):
        return layer.adapt(*self._regression(projection, some), weights)

    @functools.partial(jax.jit, static_argnums=0)
    def _shifted_errors(self, projection, layer, some: Encoded):
        terms_m = layer.predict(self._regression(projection, some)[0])[0].reshape(-1, 1, 2, 3)
        xy_m = self.paths_m(self.start, some) + (terms_m @ _TERMS).swapaxes(-1, -2)
        return _errors_m(xy_m, some)[:, :5].min(axis=1)

    def last_layer(self, sites: Sequence[Encoded], steps: int, seed: int, precision: float):
        """Learns the features and the prior by the forecasts' error, not by their likelihood."""
        shape = (sites[0].encoding.shape[1], _FEATURES)
        projection = 0.05 * jax.random.normal(jax.random.key(seed), shape)
        layer = mfjax.meta.BayesianLastLayer.prior(_FEATURES, 2 * len(_TERMS), precision=precision)
        return _meta_trained(self._last_layer_step, (projection, layer), sites, steps, 1e-3, seed)

    @functools.partial(jax.jit, static_argnums=0)
    def _last_layer_step(self, learnt, state, tasks, rate: float):
        def of_task(learnt, support, queries):
            layer = self._posterior(*learnt, support, None)
            return self._shifted_errors(learnt[0], layer, queries).mean()

        gradient = jax.grad(lambda x: jax.vmap(of_task, (None, 0, 0))(x, *tasks).mean())(learnt)
        return _adam_step(gradient, learnt, state, rate)


def _loop_and_sizes(method: str, learnt):
    start = mfjax.meta.initial_step_sizes(learnt[0], _LOOP)
    sizes = {path: size * jnp.exp(300 * learnt[1][path]) for path, size in start.items()}
    return dataclasses.replace(_LOOP, method=method), sizes


def _errors_m(xy_m, some: Encoded):
    return jnp.sqrt(jnp.square(xy_m - some.true_m[:, None]).sum(axis=-1) + 1e-8).mean(axis=-1)


def _adam_step(gradient, params, state, rate):
    updates, state = optax.scale_by_adam().update(gradient, state)
    return jax.tree.map(lambda x, update: x - rate * update, params, updates), state


def _updates(site: Encoded) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the rows whose futures have elapsed, oldest first, and the rows to forecast next."""
    order, blocks = site.time_s.argsort(kind="stable"), site.time_s // UPDATE_EVERY_S
    for block in np.unique(blocks):
        is_elapsed = site.time_s[order] + FUTURE_S[-1] <= block * UPDATE_EVERY_S
        yield order[is_elapsed], np.flatnonzero(blocks == block)


def _meta_trained(step, learnt, sites: Sequence[Encoded], steps: int, rate: float, seed: int):
    rng, state = np.random.default_rng(seed), optax.scale_by_adam().init(learnt)
    for number in range(steps):
        tasks = []
        while len(tasks) < TASKS:
            site = sites[rng.integers(len(sites))]
            parts = split_in_time(site.time_s, site.track, FUTURE_S[-1], SUPPORT, rng)
            if all(map(len, parts)):
                tasks.append([taken(site, np.resize(rows, SUPPORT)[None]) for rows in parts])
        learnt, state = step(learnt, state, joined(tasks), rate * (1 - number / steps))
    return learnt
