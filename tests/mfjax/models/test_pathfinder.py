import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import mfjax
from input_pipeline.benchmark import NUSCENES, Window
from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.road_map import RoadMap
from mfjax.layers.along_paths import ACROSS_M, Neighbours, cross_sections, places_along
from mfjax.layers.paths import PIECES, SPEED_TERMS, Paths, distances_driven
from tests.helpers import batch_of, make_scene, straight
from tests.models import awkward_batch, learner_for

SPEC = mfjax.load_config("nuscenes-small").features.spec


def one_path(heading_rad, piece_m):
    heading_rad = np.broadcast_to(np.float32(heading_rad), (1, 1, PIECES))
    return Paths(heading_rad, np.full((1, 1, 1), piece_m, np.float32))


@given(st.integers(0, 1000))
def test_positions_are_shapelys_points_along_the_path(seed):
    rng = np.random.default_rng(seed)
    paths = one_path(rng.normal(0, 0.4, PIECES).cumsum(), rng.uniform(2, 9))
    line = shapely.LineString([(0, 0), *np.stack(paths.ends_m, axis=-1)[0, 0]])
    driven_m = rng.uniform(0, line.length, 5)
    expected_m = shapely.get_coordinates(shapely.line_interpolate_point(line, driven_m))
    np.testing.assert_allclose(paths.positions(driven_m[None, None])[0, 0], expected_m, atol=1e-3)


def test_a_path_runs_straight_on_past_its_end():
    (beyond_m,) = one_path(np.pi / 2, 2).positions(np.array([[[100.0]]]))[0, 0]
    assert beyond_m == pytest.approx([0, 100], abs=1e-4)


def test_the_fan_is_symmetric_and_narrows_with_speed():
    slow, fast = Paths.fan(6, np.array([0.0, 20.0]), NUSCENES.window).heading_rad
    np.testing.assert_allclose(slow, -slow[::-1], atol=1e-6)
    assert slow[-1, -1] > np.pi / 3 > 3 * fast[-1, -1] > 0


@pytest.mark.parametrize("window", [NUSCENES.window, Window(history_s=2, future_s=3, rate_hz=10)])
def test_speed_is_kept_by_default_and_braking_never_reverses(window):
    coefficients = np.zeros((1, 1, 2, SPEED_TERMS), np.float32)
    coefficients[..., 1, 0] = -6
    kept_m, braked_m = distances_driven(coefficients, np.array([8.0]), window)[0, 0]
    np.testing.assert_allclose(kept_m, 8 * window.future_times_s, atol=1e-3)
    assert (np.diff(braked_m) >= 0).all()
    assert braked_m[-1] - braked_m[-3] < 0.01


def sections_of(road_map, paths, map_radius_m=73):
    raster = batch_of(make_scene([straight(5)], road_map=road_map), SPEC).inputs.raster
    return tuple(
        np.asarray(part[0, 0]) for part in cross_sections(raster, SPEC.raster, paths, map_radius_m)
    )


def test_a_cross_section_finds_the_kerbs_and_each_divider_on_its_own_side():
    road_map = RoadMap(
        drivable_area=Polygons.of([[[(-50, -10), (41, -10), (41, 6.7), (-50, 6.7)]]]),
        lane_dividers=Polylines.of([[(-50, 1.8), (41, 1.8)]]),
        road_dividers=Polylines.of([[(-50, -5.5), (41, -5.5)]]),
    )
    sections, is_known = sections_of(road_map, one_path(0, 6), map_radius_m=60)
    road, lane, middle = sections[2].T
    np.testing.assert_allclose(
        road, np.where((ACROSS_M > -10) & (ACROSS_M < 6.7), 1, -1), atol=0.02
    )
    assert (ACROSS_M[lane.argmax()], ACROSS_M[middle.argmax()]) == pytest.approx((1.8, -5.5))
    assert sections[:, len(ACROSS_M) // 2, 0].round().tolist() == [1] * 6 + [-1] * 3 + [0] * 7
    assert is_known[:9].all()
    assert not is_known[9:].any()


@pytest.mark.parametrize("lines", [None, Polylines.of([[(-50, 1.8), (41, 1.8)]])])
def test_a_map_without_a_drivable_area_is_unknown_and_not_off_road(lines):
    sections, is_known = sections_of(RoadMap(road_dividers=lines), one_path(0, 3))
    assert not is_known.any()
    assert not sections.any()


def test_a_neighbour_is_placed_along_the_path_and_not_along_the_targets_heading():
    state = ([[[-3.0, 10]]], [[np.pi / 2]], [[4.0]], [[True]], [[[0.0]]])
    neighbours = Neighbours(*map(np.array, state))
    now, soon = (np.ravel(places_along(one_path(np.pi / 2, 4), neighbours, s)) for s in (0, 3))
    assert now == pytest.approx([10, 3, 1, 0], abs=1e-4)
    assert soon == pytest.approx([22, 3, 1, 0], abs=1e-4)


@pytest.mark.slow
def test_members_differ_and_each_has_an_equal_share_of_the_probability():
    learner = learner_for(
        "nuscenes-small", "model.ensemble_size=2", "model.refinement_steps=2", "model.width=8"
    )
    inputs = awkward_batch(SPEC).inputs
    forecast, variables = jax.jit(learner.model.init_with_output)(jax.random.key(0), inputs)
    looped = jax.jit(learner.model.clone(loops_over_members=True).apply)(variables, inputs)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), looped, forecast)
    shares = jax.nn.softmax(forecast.logits).reshape(4, 2, 36).sum(axis=-1)
    np.testing.assert_allclose(shares, 0.5, atol=1e-5)
    first, second = forecast.members
    np.testing.assert_array_equal(forecast.xy_m[:, 36:], second.xy_m)
    assert abs(first.xy_m - second.xy_m).max() > 0.1
    assert [earlier.xy_m.shape for earlier in first.intermediates] == [(4, 36, 12, 2)]


@pytest.mark.parametrize("change", ["agents=true", "layers=drivable_area,walkways"])
def test_a_raster_whose_colours_it_would_misread_is_refused(change, simulated, tmp_path):
    config = mfjax.load_config("nuscenes-small", f"features.raster.{change}")
    with pytest.raises(mfjax.InputError, match="from their colours"):
        mfjax.models.build(config)
    with pytest.raises(mfjax.InputError, match="from their colours"):
        mfjax.train(config, data=simulated.path, out=tmp_path / "run")
