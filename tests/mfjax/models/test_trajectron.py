import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.stats

import mfjax
from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Future
from input_pipeline.scene import AgentClass
from input_pipeline.simulator import simulate
from mfjax.losses.latent import mutual_information, negative_elbo
from mfjax.models.trajectron import summed_neighbours
from tests.helpers import (
    assert_identical,
    batch_of,
    make_scene,
    only_target,
    straight,
    with_noisy_future,
)
from tests.models import learner_for, random_variables


@functools.cache
def small():
    learner = learner_for("trajectron++", "size=small")
    return learner.config.features.spec, random_variables(learner), jax.jit(learner.model.apply)


def test_the_objective_takes_its_posterior_from_bayess_rule():
    means_m, prior = np.array([(0.0, 0.0), (2.0, 1.0)]), np.array([0.3, 0.7])
    spread_m2 = np.array([np.eye(2), [[2, 0.5], [0.5, 1]]])
    future = Future(np.array([[(1.0, 0.5), (np.nan, np.nan)]]), np.array([[True, False]]))
    densities = [
        scipy.stats.multivariate_normal(*gaussian).pdf((1, 0.5))
        for gaussian in zip(means_m, spread_m2, strict=True)
    ]
    posterior = prior * densities / (prior @ densities)
    xy_m, covariance_m2 = (x[None, :, None].repeat(2, axis=2) for x in (means_m, spread_m2))
    loss = jax.jit(negative_elbo)(xy_m, covariance_m2, np.log(prior)[None], future)
    expected = scipy.stats.entropy(posterior, prior) - np.log(posterior @ densities)
    assert loss[0] == pytest.approx(expected, rel=1e-5)


def test_the_information_is_a_bit_if_inputs_decide_between_two_values_and_else_none():
    informed = jax.jit(mutual_information)(np.array([(50.0, 0), (0, 50.0)]))
    assert informed.mean() == pytest.approx(np.log(2))
    assert abs(jax.jit(mutual_information)(np.array([(3.0, 0), (3.0, 0)]))).max() < 1e-6


def test_neighbours_are_summed_by_class_within_their_radius_and_fade_in():
    places_m = [(0, 0), (15, 0), (0, 6), (0, 10), (0, 25), (0, -12)]
    classes = [AgentClass.CAR] * 3 + [AgentClass.PEDESTRIAN] * 2 + [AgentClass.CAR]
    valid = np.ones((6, 17), bool)
    valid[5, :4] = False  # It has just appeared, and so counts for a quarter.
    scene = make_scene([straight(0, 0, at) for at in places_m], valid=valid, classes=classes)
    features = mfjax.FeatureSpec(
        window=NUSCENES.window, neighbours=mfjax.data.NeighbourSpec(count=6)
    )
    inputs = batch_of(scene, features).inputs
    now = jax.jit(summed_neighbours)(inputs.target, inputs.neighbours, 2.0)[0, :, -1]
    expected = [(15 / 30, (6 - 12 / 4) / 30, 0, 0, 2.25), (0, 10 / 20, 0, 0, 1)]
    np.testing.assert_allclose(now, expected, atol=1e-6)


def test_a_neighbours_velocity_is_its_last_step_wherever_it_faces():
    sidestep_m = straight(0, 0, (5, 0)) + np.arange(17)[:, None] * np.array([0, 0.5])
    scene = make_scene([straight(0), sidestep_m])
    tracks = dataclasses.replace(scene.tracks, heading_rad=np.zeros((2, 17)))
    features = mfjax.FeatureSpec(
        window=NUSCENES.window, neighbours=mfjax.data.NeighbourSpec(count=1)
    )
    inputs = batch_of(dataclasses.replace(scene, tracks=tracks), features).inputs
    now = jax.jit(summed_neighbours)(inputs.target, inputs.neighbours, 2.0)[0, 0, -1]
    np.testing.assert_allclose(now[2:4], (0, 1 / 10), atol=1e-6)


@pytest.mark.slow
def test_nothing_after_the_present_changes_its_25_modes():
    features, variables, apply = small()
    scene = only_target(simulate(0, 2), 0)
    forecast, other = (
        apply(variables, batch_of(each, features).inputs)
        for each in (scene, with_noisy_future(scene))
    )
    assert_identical(forecast, other)
    assert len(np.unique(forecast.xy_m[0, :, -1], axis=0)) == 25


@pytest.mark.slow
def test_a_car_at_rest_cannot_slide_sideways_and_a_pedestrian_can():
    features, variables, apply = small()
    decoder = dict(variables["params"]["decoder"])
    # No yaw rate and no acceleration for a car, and 1 m/s to the left for a pedestrian.
    decoder["controls"] = {
        "kernel": 0 * decoder["controls"]["kernel"],
        "bias": np.eye(10, dtype=np.float32)[6],
    }
    variables = {"params": variables["params"] | {"decoder": decoder}}
    car, walker = (
        apply(variables, batch_of(make_scene([straight(0)], classes=[kind]), features).inputs)
        for kind in (AgentClass.CAR, AgentClass.PEDESTRIAN)
    )
    assert not car.xy_m.any()
    across_m2, along_m2 = np.linalg.eigvalsh(car.covariance_m2[0, 0, -1])
    assert across_m2 < 0.01 < 1 < along_m2
    np.testing.assert_allclose(walker.xy_m[0, :, -1], np.tile((0, 6), (25, 1)), atol=1e-5)


@pytest.mark.slow
def test_its_latent_learns_both_ways_of_a_fork():
    settings = "model.modes=4 model.dropout=0 features.raster=null features.neighbours=null"
    learner = learner_for("trajectron++", "size=small", "train.steps=400", *settings.split())
    batch = batch_of(make_scene([straight(5)], targets=[(0, 4)]), learner.config.training_spec)
    batch = jax.tree.map(lambda x: x.repeat(4, axis=0), batch)
    turned_rad = np.arange(1, 13) * 2.5 / 30
    left_m = 30 * np.stack([np.sin(turned_rad), 1 - np.cos(turned_rad)], axis=-1)
    futures_m = np.array([left_m, left_m, left_m, left_m * (1, -1)], np.float32)
    batch = batch._replace(future=batch.future._replace(xy_m=futures_m))
    state, step = jax.jit(learner.initial_state)(), jax.jit(learner.step)
    for _ in range(400):
        state, _ = step(state, batch)
    forecast = jax.jit(learner.model.apply)(state.variables, batch.inputs)
    is_near = np.linalg.norm(forecast.xy_m[0, :, None, -1] - futures_m[2:, -1], axis=-1) < 1.5
    shares = jax.nn.softmax(forecast.logits[0]) @ is_near
    np.testing.assert_allclose(shares, [0.75, 0.25], atol=0.1)
