import dataclasses

import jax
import numpy as np
import pytest

from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.simulator import simulate
from mfjax import load_config
from mfjax.training.step import Learner
from tests.helpers import TINY, assert_identical, batch_of, make_scene, straight


def learner_for(*overrides):
    config = load_config("stse", overrides)
    return Learner(dataclasses.replace(config, features=config.features.resolved(NUSCENES.window)))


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


@pytest.mark.parametrize("size", ["small", pytest.param("paper", marks=pytest.mark.slow)])
def test_awkward_examples_give_a_finite_step(size):
    learner = learner_for(f"size={size}")
    batch = awkward_batch(learner.config.features.spec)
    state, metrics = jax.jit(learner.step)(jax.jit(learner.initial_state)(), batch)
    assert metrics["gradient_norm"] > 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, metrics)))


def test_the_paper_size_has_the_thesiss_shapes():
    learner = learner_for()
    inputs = awkward_batch(learner.config.features.spec).inputs
    forecast, _ = jax.eval_shape(learner.model.init_with_output, jax.random.key(0), inputs)
    assert inputs.raster.shape == (4, 224, 224, 3)
    assert forecast.attention.shape == (4, 10, 7, 7)
    assert forecast.xy_m.shape == (4, 10, 12, 2)


def test_masked_values_and_extra_masked_neighbours_change_nothing():
    learner, scene = learner_for(*TINY), simulate(0, 2)
    inputs = batch_of(scene, learner.config.features.spec).inputs
    variables = jax.jit(learner.initial_state)().variables
    forecast = jax.jit(lambda inputs: learner.model.apply(variables, inputs))

    def hostile(history):
        assert not history.valid.all()
        return history._replace(
            xy_m=np.where(history.valid[..., None], history.xy_m, np.nan),
            heading_rad=np.where(history.valid, history.heading_rad, np.inf),
            kinematics=np.where(history.kinematics_valid, history.kinematics, np.nan),
        )

    noisy = inputs._replace(target=hostile(inputs.target), neighbours=hostile(inputs.neighbours))
    assert_identical(forecast(inputs), forecast(noisy))
    padded = jax.tree.map(
        lambda x: np.concatenate([x, np.zeros_like(x)], axis=1), inputs.neighbours
    )
    np.testing.assert_allclose(
        forecast(inputs._replace(neighbours=padded)).xy_m, forecast(inputs).xy_m, atol=1e-5
    )
    alone = inputs._replace(neighbours=jax.tree.map(np.zeros_like, inputs.neighbours))
    assert np.abs(forecast(alone).xy_m - forecast(inputs).xy_m).max() > 1e-4


def test_it_overfits_a_handful_of_examples():
    learner = learner_for("size=small", "train.steps=300", "model.dropout=0")
    scenes = [simulate(0, index) for index in range(6)]
    examples = [Example(scene, *scene.targets[20]) for scene in scenes]
    batch = build_batch(examples, learner.config.features.spec, with_future=True)
    state, step = jax.jit(learner.initial_state)(), jax.jit(learner.step)
    for _ in range(300):
        state, _ = step(state, batch)
    forecast = learner.model.apply(state.variables, batch.inputs)
    likeliest_m = forecast.xy_m[np.arange(6), forecast.logits.argmax(axis=1)]
    assert np.linalg.norm(likeliest_m - batch.future.xy_m, axis=-1).mean() < 0.5


def test_it_refuses_to_go_without_its_features():
    learner = learner_for("features.raster=null")
    with pytest.raises(InputError, match=r"stse needs features\.raster"):
        learner.config.model.build(learner.config.features.spec)
