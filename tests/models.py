"""Models without a run folder, and batches that are hard on them."""

import dataclasses

import jax
import numpy as np

from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.loader import Futures
from mfjax import load_config
from mfjax.models.base import Start
from mfjax.training.initialisation import with_arrays
from mfjax.training.learner import Learner
from mfjax.training.meta_learner import MetaLearner
from tests.helpers import make_scene, straight


def learner_for(preset, *overrides, window=NUSCENES.window):
    config = load_config(preset, overrides)
    config = dataclasses.replace(config, features=config.features.resolved(window))
    return MetaLearner(config) if config.meta else Learner(config)


def first_state(learner, futures_m):
    config, state = learner.config, jax.jit(learner.initial_state)()
    spec = config.features.spec
    futures = Futures(futures_m, futures_m[:, 0, 0] * spec.window.rate_hz)
    start = Start(features=spec, seed=0, sample_futures=lambda: futures)
    values = jax.tree.leaves_with_path(config.model.starting_values(start))
    arrays = {jax.tree_util.keystr(path, simple=True, separator="/"): x for path, x in values}
    return state._replace(variables=with_arrays(state.variables, arrays))


def random_variables(learner):
    rng = np.random.default_rng(0)

    def draw(path, like):
        if path[-1].key in ("var", "scale"):
            return rng.uniform(0.5, 1.5, like.shape).astype(like.dtype)
        spread = 0.5 * np.prod(like.shape[:-1]) ** -0.5 if like.ndim > 1 else 0.1
        return rng.normal(0, spread, like.shape).astype(like.dtype)

    return jax.tree.map_with_path(draw, jax.eval_shape(learner.initial_state).variables)


def awkward_batch(spec):
    """A parked car, a one-point history, a 2 s gap and a future cut short: all alone, no map."""
    frames = np.arange(17)
    scenes = [
        make_scene([straight(0)]),
        make_scene([straight(9)], valid=frames >= 4),
        make_scene([straight(9)], valid=(frames == 0) | (frames >= 4)),
        make_scene([straight(9)], valid=frames <= 4),
    ]
    return build_batch([Example(scene, 0, 4) for scene in scenes], spec, with_future=True)


def hostile(history):
    """Fills everything that is masked with what would spoil any sum that it entered."""
    if history is None:
        return None
    assert not history.valid.all()
    is_there = history.valid.any(axis=-1)
    return history._replace(
        xy_m=np.where(history.valid[..., None], history.xy_m, np.nan),
        heading_rad=np.where(history.valid, history.heading_rad, np.inf),
        kinematics=np.where(history.kinematics_valid, history.kinematics, np.nan),
        size_m=np.where(is_there[..., None], history.size_m, np.nan),
        classes=np.where(is_there, history.classes, 3),
    )


def assert_finite(tree):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
