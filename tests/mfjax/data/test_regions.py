"""Regions and their calibration, on simulated errors whose distribution is known."""

import dataclasses
import math

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.stats
import shapely
from matplotlib.figure import Figure

import mfjax
from input_pipeline.scene import AgentClass
from mfjax.data.calibration import KINDS, Calibration, HeldOut, conformal_quantiles, kinds_of
from mfjax.data.ellipses import union_area_m2
from tests.helpers import make_scene, straight, with_noisy_future

TIMES_S = np.array([0.5, 1.0])
FAR_M = np.array([5e5, 5e6])


def forecast_of(xy_m, probabilities=None, covariance_m2=None, classes=None, speed_mps=5):
    targets, modes = xy_m.shape[:2]
    scene = make_scene(
        np.tile(straight(speed_mps, present_m=FAR_M, frames=5), (targets, 1, 1)),
        classes=classes,
        targets=[(agent, 4) for agent in range(targets)],
    )
    return mfjax.SceneForecast(
        scene=scene,
        rate_hz=2.0,
        xy_m=xy_m + FAR_M,
        modes=np.tile(np.arange(modes), (targets, 1)),
        probabilities=probabilities,
        covariance_m2=covariance_m2,
    )


def calibrated(forecast, true_m):
    scores = forecast._mixture.scores(true_m + FAR_M)
    held_out = HeldOut(scores, kinds_of(forecast.scene), np.arange(len(scores)))
    return dataclasses.replace(forecast, calibration=Calibration.fit([held_out], TIMES_S))


def vehicles(scores, first_track=0):
    scores = np.asarray(scores, float).reshape(len(scores), -1)
    return HeldOut(scores, np.zeros(len(scores), int), first_track + np.arange(len(scores)))


def limit(calibration, level, kind="moving_vehicles", time_s=0.5):
    return calibration.limits(level, np.array([time_s]))[KINDS.index(kind), 0]


def random_shapes(rng, *size, least_m=0.2, most_m=5.0):
    turn_rad, radii_m = rng.uniform(0, np.pi, size), rng.uniform(least_m, most_m, (*size, 1, 2))
    cos, sin = np.cos(turn_rad), np.sin(turn_rad)
    return np.stack([cos, -sin, sin, cos], axis=-1).reshape(*size, 2, 2) * radii_m


def junctions(seed, targets):
    """Returns honest forecasts of three ways to go, half ten times as sure, and draws from them."""
    rng = np.random.default_rng(seed)
    scale = np.where(np.arange(targets) % 2, 1.0, 0.1)[:, None, None, None]
    xy_m = scale * rng.normal(0, 30, (targets, 3, 2, 2))
    roots_m = scale[..., None] * random_shapes(rng, targets, 3, 2)
    probabilities = rng.dirichlet([4, 1, 0.2], targets)
    taken = np.arange(targets), (rng.random((targets, 1)) > probabilities.cumsum(1)).sum(axis=1)
    noise = scipy.stats.multivariate_t([0, 0], df=5, seed=rng).rvs((targets, 2))
    true_m = xy_m[taken] + (roots_m[taken] @ noise[..., None])[..., 0]
    return forecast_of(xy_m, probabilities, roots_m @ roots_m.swapaxes(-1, -2)), true_m


@pytest.fixture(scope="module")
def at_junctions():
    forecast, true_m = junctions(1, 4000)
    calibration = calibrated(*junctions(0, 4000)).calibration
    return dataclasses.replace(forecast, calibration=calibration), true_m + FAR_M


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_gaussian_errors_give_the_gaussians_own_ellipse(level):
    root_m = np.array([[3.0, 0.0], [2.0, 0.5]])
    true_m = np.random.default_rng(0).normal(size=(8000, 2, 2)) @ root_m.T * TIMES_S[:, None]
    # The stated spread has the right shape, is too small, and fails to grow.
    stated_m2 = np.broadcast_to(root_m @ root_m.T / 9, (8000, 1, 2, 2, 2))
    region = calibrated(forecast_of(np.zeros((8000, 1, 2, 2)), None, stated_m2), true_m).region(
        level
    )
    wanted_m2 = np.pi * scipy.stats.chi2(2).ppf(level) * np.linalg.det(root_m) * TIMES_S**2
    np.testing.assert_allclose(region.area_m2[0], wanted_m2, rtol=0.06)


def test_a_model_without_spreads_gets_a_disc_for_each_class():
    classes = [AgentClass.BUS, AgentClass.PEDESTRIAN, AgentClass.UNKNOWN] * 3000
    deviation_m = np.tile([4.0, 0.3, 1.0], 3000)
    true_m = np.random.default_rng(0).normal(size=(9000, 2, 2)) * deviation_m[:, None, None]
    region = calibrated(forecast_of(np.zeros((9000, 1, 2, 2)), classes=classes), true_m).region()
    radius_m = scipy.stats.rayleigh(scale=deviation_m).ppf(0.9)[:, None, None]
    for direction in ([1, 0], [-0.6, 0.8]):
        edge_m = radius_m * np.tile(direction, (2, 1))
        assert region.contains(FAR_M + 0.95 * edge_m).all()
        assert not region.contains(FAR_M + 1.05 * edge_m).any()


@pytest.mark.parametrize("level", [0.3, 0.8, 0.9, 0.975])
def test_coverage_holds_on_new_draws_for_easy_and_hard_targets_alike(at_junctions, level):
    forecast, true_m = at_junctions
    is_inside = forecast.region(level).contains(true_m)
    is_torn = forecast.probabilities.max(axis=1) < 0.7
    for some in (np.s_[::2], np.s_[1::2], is_torn, ~is_torn):
        assert is_inside[some].mean() == pytest.approx(level, abs=0.08 * math.sqrt(1 - level))


def test_spreads_make_regions_far_smaller_than_discs_that_cover_as_much(at_junctions):
    def round_ones(forecast):
        return dataclasses.replace(forecast, covariance_m2=None)

    forecast, true_m = at_junctions
    held_out, their_true_m = junctions(0, 4000)
    calibration = calibrated(round_ones(held_out), their_true_m).calibration
    discs = dataclasses.replace(round_ones(forecast), calibration=calibration).region()
    assert discs.contains(true_m).mean() == pytest.approx(0.9, abs=0.02)
    assert forecast.region().area_m2.mean() < 0.7 * discs.area_m2.mean()


def test_regions_are_nested_never_empty_and_leave_out_improbable_modes(at_junctions):
    forecast, _ = at_junctions
    low, high = forecast.region(0.01), forecast.region(0.9)
    assert (low.shape_m2[..., 0, 0] <= high.shape_m2[..., 0, 0]).all()
    assert (low.area_m2 > 0).all()
    has_ellipse = high.shape_m2[:, -1, :, 0, 0] > 0
    assert has_ellipse[forecast.probabilities > 0.3].all()
    assert has_ellipse[forecast.probabilities < 0.001].mean() < 0.01


@hypothesis.given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from([0.1, 4.0, 1e4]))
def test_the_area_is_that_of_shapelys_union(seed, count, apart_m):
    rng = np.random.default_rng(seed)
    centre_m = FAR_M + rng.normal(0, apart_m, (count, 2))
    roots_m = random_shapes(rng, count, least_m=0.02)
    if count > 2:
        centre_m[1], roots_m[1], roots_m[2] = (
            centre_m[0],
            roots_m[0],
            0,
        )  # A copy, and a vanished one.
    circle = shapely.get_coordinates(shapely.Point(0, 0).buffer(1, quad_segs=128))
    rings = (c + circle @ root.T for c, root in zip(centre_m, roots_m, strict=True) if root.any())
    wanted_m2 = shapely.union_all([shapely.Polygon(ring) for ring in rings]).area
    (area_m2,) = union_area_m2(centre_m[None], (roots_m @ roots_m.swapaxes(1, 2))[None])
    assert area_m2 == pytest.approx(wanted_m2, rel=0.01)


def test_the_area_is_that_of_the_points_that_it_contains(at_junctions):
    one = forecast_of(
        np.tile([[[0.0, 0.0]], [[3.0, 1.0]], [[-4.0, 9.0]]], (40_000, 1, 2, 1)),
        np.tile([0.5, 0.3, 0.2], (40_000, 1)),
        np.broadcast_to([[4.0, 1.0], [1.0, 1.0]], (40_000, 3, 2, 2, 2)),
    )
    region = dataclasses.replace(one, calibration=at_junctions[0].calibration).region()
    darts_m = FAR_M + np.random.default_rng(0).uniform(-15, 15, (40_000, 2, 2))
    wanted_m2 = 30**2 * region.contains(darts_m).mean()
    area_m2 = union_area_m2(region.centre_m[0], region.shape_m2[0]).mean()
    assert area_m2 == pytest.approx(wanted_m2, rel=0.03)


def test_padding_changes_no_region(at_junctions):
    forecast, true_m = junctions(2, 50)
    forecast = dataclasses.replace(forecast, calibration=at_junctions[0].calibration)

    def padded(part, value):
        return np.concatenate([part, np.full_like(part[:, :1], value)], axis=1)

    parts = {n: padded(getattr(forecast, n), np.nan) for n in ("xy_m", "covariance_m2")}
    parts |= {
        "modes": padded(forecast.modes, -1),
        "probabilities": padded(forecast.probabilities, 1),
    }
    region, wanted = dataclasses.replace(forecast, **parts).region(), forecast.region()
    np.testing.assert_allclose(region.area_m2, wanted.area_m2)
    assert (region.contains(true_m + FAR_M) == wanted.contains(true_m + FAR_M)).all()


@pytest.mark.parametrize(
    "spread_m2", [None, np.zeros((2, 2)), np.float32([[9e3, 9e3], [9e3, 9e3]])]
)
def test_exact_forecasts_and_flat_spreads_are_covered(spread_m2):
    spread_m2 = None if spread_m2 is None else np.broadcast_to(spread_m2, (30, 2, 2, 2, 2))
    true_m = np.zeros((30, 2, 2))
    region = calibrated(forecast_of(np.zeros((30, 2, 2, 2)), None, spread_m2), true_m).region()
    assert region.contains(true_m + FAR_M).all()
    assert region.area_m2.max() < 1e-3


@pytest.mark.parametrize(
    ("count", "level", "wanted"),
    [
        (8, 0.9, np.inf),
        (9, 0.9, 9),
        (19, 0.9, 18),
        (20, 0.9, 19),
        (99, 0.07, 7),
        (98, 0.99, np.inf),
    ],
)
def test_the_quantile_has_the_finite_sample_correction(count, level, wanted):
    scores = np.random.default_rng(0).permutation(count) + 1.0
    assert conformal_quantiles(scores, np.full(count, 0.3), np.array([level])) == wanted


def test_coverage_is_at_least_the_level_over_many_small_calibrations():
    # A uniform score's quantile is its own coverage. Of 14 the 14th is taken, for a mean of 14/15.
    draws = np.random.default_rng(0).random((400, 14))
    coverage = [limit(Calibration.fit([vehicles(own)], TIMES_S[:1]), 0.9) for own in draws]
    assert np.mean(coverage) == pytest.approx(14 / 15, abs=0.01)


def test_a_large_source_does_not_drown_a_small_one_nor_a_tiny_one_rule():
    easy, hard = vehicles(np.linspace(0, 1, 50_000)), vehicles(np.linspace(10, 20, 1000))
    assert limit(Calibration.fit([easy, hard], TIMES_S[:1]), 0.9) == pytest.approx(18, abs=0.05)
    assert limit(Calibration.fit([easy, vehicles([99] * 5)], TIMES_S[:1]), 0.9) < 1


def test_a_kind_with_too_few_tracks_takes_the_scores_of_those_that_move_alike():
    sizes = {"moving_vehicles": 300, "still_vehicles": 300, "moving_cyclists": 25}
    sizes |= {"moving_pedestrians": 25}
    kinds = np.repeat([KINDS.index(kind) for kind in sizes], list(sizes.values()))
    scores = np.repeat([8.0, 1.0, 2.0, 3.0], list(sizes.values()))[:, None]
    tracks = np.where(kinds == KINDS.index("moving_cyclists"), -1, np.arange(len(kinds)))
    found = Calibration.fit([HeldOut(scores, kinds, tracks)], TIMES_S[:1])
    wanted = {
        "moving_pedestrians": 3,
        "moving_cyclists": 8,
        "moving_unknown": 8,
        "still_unknown": 1,
    }
    assert {kind: limit(found, 0.9, kind) for kind in wanted} == pytest.approx(wanted, abs=0.003)
    assert limit(found, 0.99, "moving_pedestrians") == pytest.approx(8, abs=0.003)
    assert found.tracks["moving_cyclists"] == 1


def test_steps_are_matched_by_time_and_a_level_between_two_is_raised():
    scores = np.arange(1, 1000)[:, None] * [1.0, 3.0, np.nan]
    found = Calibration.fit([vehicles(scores)], np.array([0.5, 1.0, 1.5]))
    limits = found.limits(0.9, np.array([1, 5, 7.5, 10, 11, 20]) / 10)[0]
    np.testing.assert_allclose(limits, [900, 900, 1800, 2700, np.inf, np.inf], atol=0.003)
    assert limit(found, 0.892) == limit(found, 0.9) > limit(found, np.float32(0.81)) < 811
    assert found.reach_s(0.9) == 1.0


@pytest.mark.parametrize("level", [0.99, 0.9999999])
def test_a_level_that_the_data_cannot_support_gives_the_whole_plane(level):
    forecast = calibrated(*junctions(0, 50))
    region, far_m = forecast.region(level), np.zeros((50, 2, 2))
    far_m[0] = np.nan
    assert region.contains(far_m).all(axis=1).tolist() == [False] + [True] * 49
    assert np.isinf(region.area_m2).all()
    assert not forecast.plot("0", axes=Figure().subplots(), level=level).patches


def test_kinds_go_by_the_past_alone():
    for speed_mps, kind in [(0.1, "still_cyclists"), (3, "moving_cyclists")]:
        scene = make_scene([straight(speed_mps)], classes=[AgentClass.BICYCLE])
        assert KINDS[kinds_of(with_noisy_future(scene))[0]] == kind


def test_mistakes_are_explained(at_junctions):
    forecast, true_m = at_junctions
    with pytest.raises(mfjax.InputError, match="mfjax calibrate MODEL DATA"):
        junctions(0, 2)[0].region(0.9)
    for level in (90, 0, 1, float("nan"), "0.9", None):
        with pytest.raises(mfjax.InputError, match="between 0 and 1"):
            forecast.region(level)
    with pytest.raises(mfjax.InputError, match=r"of shape \(4000, 2, 2\)"):
        forecast.region().contains(true_m[0])


def test_the_plot_fills_what_the_region_contains(at_junctions):
    forecast, _ = junctions(3, 2)
    forecast = dataclasses.replace(forecast, calibration=at_junctions[0].calibration)
    axes = forecast.plot("1", axes=Figure().subplots(), level=0.8)
    assert "80% region" in axes.get_legend_handles_labels()[1]
    drawn = shapely.union_all([*map(shapely.Polygon, axes.patches[-1].get_path().to_polygons())])
    assert drawn.area == pytest.approx(forecast.region(0.8).area_m2[1, -1], rel=0.01)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    assert shapely.box(left, bottom, right, top).contains(drawn)
    assert "90% region" in forecast.plot(axes=Figure().subplots()).get_legend_handles_labels()[1]
