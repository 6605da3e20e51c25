"""What the theses propose and never ran, and their details that are options here."""

import dataclasses

import jax
import numpy as np
import pytest

import mfjax
from input_pipeline.features.lanes import Lines
from input_pipeline.simulator import simulate
from mfjax.layers import SequenceEncoder
from mfjax.layers.lane_attention import LaneAttention
from mfjax.layers.latent import LatentSamples, spread_normals
from tests.helpers import TINY, assert_identical, batch_of
from tests.models import assert_finite, awkward_batch, learner_for, random_variables

KEY = jax.random.key(0)


def test_the_fixed_samples_are_standard_normal():
    samples = spread_normals(1023, 3)
    assert not samples[0].any()
    np.testing.assert_allclose(np.cov(samples.T), np.eye(3), atol=0.03)


def test_the_latent_is_drawn_from_its_gaussian_in_training():
    gaussian = {"kernel": np.zeros((1, 2, 1)), "bias": np.array([[3.0], [np.log(2)]])}
    params = {"gaussian": gaussian, "samples": {"kernel": np.ones((1, 1)), "bias": np.zeros(1)}}
    apply = jax.jit(LatentSamples(2000, 1).apply, static_argnums=2)
    samples, divergence = apply({"params": params}, np.zeros((2, 1, 1)), True, rngs={"latent": KEY})
    samples = np.asarray(samples)
    assert (samples.mean(), samples.std()) == pytest.approx((3, 2), abs=0.1)
    assert not np.array_equal(*samples)
    assert divergence[0] == pytest.approx((3**2 + 2**2 - 1) / 2 - np.log(2))


@pytest.mark.slow
def test_a_latent_model_gives_more_modes_from_the_same_weights():
    few, many = (learner_for("stse", *TINY, "variant=latent", f"model.modes={k}") for k in (3, 30))
    inputs, variables = (
        batch_of(simulate(0, 2), few.config.features.spec).inputs,
        random_variables(few),
    )
    three_m, thirty_m = (jax.jit(x.model.apply)(variables, inputs).xy_m for x in (few, many))
    np.testing.assert_allclose(thirty_m[:, :3], three_m, atol=1e-4)
    assert len(np.unique(thirty_m[0, :, -1], axis=0)) == 30


@pytest.mark.slow
def test_each_mode_reads_its_own_lanes_in_any_order_and_never_padding():
    rng, layer = np.random.default_rng(0), LaneAttention(modes=3, width=8)
    context, xy_m = rng.normal(size=(1, 1, 4)), rng.normal(0, 20, (1, 5, 4, 2))
    valid, xy_m[:, 4] = np.arange(5)[None] < 4, np.nan
    variables, apply = jax.jit(layer.init)(KEY, context, Lines(xy_m, valid)), jax.jit(layer.apply)
    read = apply(variables, context, Lines(xy_m, valid))
    assert len(np.unique(read[0], axis=0)) == 3
    reversed_ = apply(variables, context, Lines(xy_m[:, ::-1], valid[:, ::-1]))
    np.testing.assert_allclose(reversed_, read, atol=1e-5, equal_nan=False)
    assert not apply(variables, context, Lines(xy_m, valid & False))[..., 4:].any()


@pytest.mark.slow
def test_each_of_the_transformers_modes_is_a_future_of_every_agent():
    five = learner_for("st-transformer", "size=small", "variant=five-modes")
    inputs, variables = (
        batch_of(simulate(0, 2), five.config.features.spec).inputs,
        random_variables(five),
    )
    forecast = jax.jit(five.model.apply)(variables, inputs)
    assert len(np.unique(forecast.neighbours_xy_m[0, :, 0, -1], axis=0)) == 5
    # Mode 3 is what the model of one mode gives, once that mode's embedding is in its bias.
    params = jax.tree.map(np.array, variables["params"])
    params["decoder"]["embedding"]["bias"] += params.pop("modes")[3]
    one = five.model.clone(config=dataclasses.replace(five.config.model, modes=1))
    alone = jax.jit(one.apply)({"params": params}, inputs)
    np.testing.assert_allclose(alone.xy_m[:, 0], forecast.xy_m[:, 3], atol=1e-3)
    np.testing.assert_allclose(
        alone.neighbours_xy_m[:, 0], forecast.neighbours_xy_m[:, 3], atol=1e-3
    )


@pytest.mark.slow
def test_with_nothing_observed_an_lstm_returns_its_xavier_state():
    encoder = SequenceEncoder(width=94, initial_state="xavier")
    hidden, _ = jax.jit(encoder.init_with_output)(KEY, np.ones((2, 3, 1)), np.zeros((2, 3), bool))
    assert_identical(*hidden)
    assert 0.23 < abs(hidden).max() <= np.sqrt(6 / (2 + 94))


def test_arch_i_can_see_50_m_ahead():
    raster = mfjax.load_config("raster-lstm", "variant=50m-ahead").features.raster
    assert (raster.ahead_m, raster.shape) == (50, (600, 500))


@pytest.mark.slow
def test_experiment_6_builds_on_arch_i(simulated, tmp_path):
    short = ["train.steps=2", "train.batch_size=2", "data.holdout=0"]
    arch_i = [*TINY, "variant=exp-3-ortho", *short]
    base = mfjax.train("raster-lstm", data=simulated.path, out=tmp_path / "base", overrides=arch_i)
    thesis = ["size=small", "variant=thesis", f"train.init_from={base}", *short]
    run = mfjax.train("maml", data=simulated.path, out=tmp_path / "maml", overrides=thesis)
    before, after = (mfjax.load(each).variables["params"] for each in (base, run))
    assert_identical(before["backbone"], after["backbone"])
    assert after["residual"]["output"]["kernel"].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    ["stse variant=latent model.encoder.initial_state=xavier", "stse variant=lane-attention"],
)
def test_awkward_examples_give_a_finite_step(arguments):
    preset, *overrides = arguments.split()
    learner = learner_for(preset, *TINY, *overrides)
    batch = awkward_batch(learner.config.training_spec)
    assert_finite(jax.jit(learner.step)(jax.jit(learner.initial_state)(), batch))
