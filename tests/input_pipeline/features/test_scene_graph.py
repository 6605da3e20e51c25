import dataclasses

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from input_pipeline.benchmark import Window
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.features.map_pieces import PIECE_M, cut_map
from input_pipeline.features.road_edges import road_edges
from input_pipeline.features.spec import FeatureSpec, SceneSpec
from input_pipeline.geometry import Polygons, Polylines, as_complex, as_pairs, rigid_motion
from input_pipeline.road_map import Lanes, RasterLayers, RoadMap
from input_pipeline.scene import AgentClass
from input_pipeline.sensor_noise import Sightings, degraded
from input_pipeline.simulator import simulate
from tests.helpers import assert_identical, make_scene, only_target, straight, with_noisy_future

WINDOW = Window(history_s=2, future_s=6, rate_hz=2)
SPEC = FeatureSpec(window=WINDOW, scene=SceneSpec(agents=4), labels=("agents",))
NOWHERE = np.zeros(1, complex)
CROSS = [[(-60, -5), (60, -5), (60, 5), (-60, 5)], [(-4, -50), (4, -50), (4, 50), (-4, 50)]]


def batch(scene, **looks):
    return build_batch([Example(scene, *scene.targets[0], **looks)], SPEC, with_future=True)


def seen_pieces_m(graph):
    """Returns the points that the target attends to, in its frame."""
    index, pose, valid = (part[0, 0] for part in graph.near_pieces)
    origin_m, direction = as_complex(pose.reshape(-1, 2, 2))[valid].T[..., None]
    return origin_m + direction * as_complex(graph.pieces.xy_m[0, index[valid]])


def test_a_neighbour_has_its_pose_in_the_agents_frame_and_its_past_in_its_own():
    scene = make_scene([straight(4, np.pi / 2, (10, 0)), straight(2, np.pi, (7, 20))])
    scene = dataclasses.replace(
        scene, tracks=dataclasses.replace(scene.tracks, heading_rad=[np.pi / 2, np.pi])
    )
    (inputs, future) = batch(scene)
    graph = inputs.scene
    assert graph.near_agents.valid[0].sum(axis=1).tolist() == [1, 1, 0, 0]
    (pose,) = graph.near_agents.pose[0, 0, graph.near_agents.valid[0, 0]]
    assert pose == pytest.approx([20, 3, 0, 1], abs=1e-5)
    np.testing.assert_allclose(graph.agents.xy_m[0, 1, 0], [-4, 0], atol=1e-5)
    np.testing.assert_allclose(future.agents_m.xy[0, :2, -1], [[24, 0], [12, 0]], atol=1e-5)


@pytest.mark.parametrize(("heading_rad", "facing"), [(0.0, 1), (np.pi, -1)])
def test_a_frame_follows_the_motion_whatever_the_heading(heading_rad, facing):
    agents = batch(make_scene([straight(3)], heading_rad)).inputs.scene.agents
    assert agents.velocity_mps[0, 0] == pytest.approx([3, 0], abs=1e-5)
    assert agents.facing[0, 0] == pytest.approx(facing)


def test_overlapping_areas_have_one_edge_with_the_road_on_its_left():
    road = shapely.union_all([shapely.Polygon(corners) for corners in CROSS])
    for turn_rad in (0, 2):
        matrix = rigid_motion(turn_rad, (300, -70))
        road_map = RoadMap(drivable_area=Polygons.of(CROSS)).transformed(matrix)
        (edge_m,) = (
            (line_m - (300 - 70j)) * np.exp(-1j * turn_rad) for line_m in road_edges(road_map)
        )
        assert shapely.distance(road.boundary, shapely.points(as_pairs(edge_m))).max() < 0.9
        assert abs(np.diff(edge_m)).sum() == pytest.approx(road.length, rel=0.04)
        left_m = edge_m[1:] + 2j * np.sign(np.diff(edge_m))
        assert shapely.contains_xy(road, left_m.real, left_m.imag).mean() > 0.98


@pytest.mark.parametrize("rows_up", [1, -1])
def test_an_images_border_is_no_edge_of_the_road(rows_up):
    bits = np.zeros((60, 200), np.uint8)
    bits[20:40] = 1
    matrix = np.array([[2.0, 0, 100], [0, 2.0 * rows_up, 30], [0, 0, 1]])
    edges_m = road_edges(RoadMap(raster=RasterLayers(("drivable_area",), bits, matrix)))
    sides = sorted((m.imag.mean().round(), np.sign((m[-1] - m[0]).real)) for m in edges_m)
    assert sides == [(-5, 1), (5, -1)]


@given(st.integers(0, 1000))
def test_pieces_are_short_and_cover_their_lanes(seed):
    rng = np.random.default_rng(seed)
    lines = [rng.uniform(1, 15, (points, 2)).cumsum(axis=0) for points in (2, 9, 1, 5)]
    lanes = Lanes(tuple("abcd"), Polylines.of(lines), np.empty((0, 2), int))
    cut = cut_map(RoadMap(lanes=lanes), NOWHERE)
    points_m = cut.origin_m[:, None] + cut.direction[:, None] * as_complex(cut.pieces.xy_m)
    whole = shapely.MultiLineString([line for line in lines if len(line) > 1])
    assert shapely.distance(whole, shapely.points(as_pairs(points_m))).max() < 1e-4
    lengths_m = abs(np.diff(points_m)).sum(axis=1)
    assert lengths_m.max() <= PIECE_M + 1e-4
    assert lengths_m.sum() == pytest.approx(whole.length, rel=0.05)


@pytest.mark.parametrize("hides_lanes", [False, True])
def test_a_mirrored_graph_shows_the_map_and_the_future_mirrored(hides_lanes):
    scene = simulate(0, 1)
    plain, mirrored = (batch(scene, mirrored=m, hides_lanes=hides_lanes) for m in (False, True))
    expected_m = seen_pieces_m(plain.inputs.scene).conj()
    assert len(expected_m) > 4
    assert plain.inputs.scene.pieces.is_lane[0, 0] != hides_lanes
    expected_m = expected_m[:, ::-1] if hides_lanes else expected_m
    np.testing.assert_allclose(seen_pieces_m(mirrored.inputs.scene), expected_m, atol=1e-4)
    np.testing.assert_array_equal(mirrored.future.agents_m.xy, plain.future.agents_m.xy * [1, -1])


@pytest.mark.parametrize("noise_seed", [None, 1, 2])
@pytest.mark.parametrize("pace", [1, 1.1])
def test_the_future_reaches_no_graph(noise_seed, pace):
    scene, looks = only_target(simulate(0, 1), 9), {"noise_seed": noise_seed, "pace": pace}
    ours, theirs = (batch(s, **looks) for s in (scene, with_noisy_future(scene)))
    assert_identical(ours.inputs, theirs.inputs)
    assert not np.array_equal(ours.future.agents_m.xy, theirs.future.agents_m.xy)


def test_the_extent_of_a_cropped_image_reaches_no_graph(challenge):
    scene = challenge.select("val")[3]
    raster = scene.road_map.raster
    larger = dataclasses.replace(
        raster,
        bits=np.pad(raster.bits, ((33, 9), (21, 60)), mode="edge"),
        pixels_from_world=rigid_motion(0, (21, 33)) @ raster.pixels_from_world,
    )
    recropped = dataclasses.replace(scene, road_map=RoadMap(raster=larger))
    ours, theirs = (batch(each).inputs.scene for each in (scene, recropped))
    assert 10 < abs(seen_pieces_m(ours)).max() < 74
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, theirs)


def test_a_walker_attends_to_no_map():
    scene = make_scene([straight(1), straight(1, 0, (0, 3))])
    tracks = dataclasses.replace(scene.tracks, classes=[AgentClass.PEDESTRIAN, AgentClass.BICYCLE])
    road_map = RoadMap(drivable_area=Polygons.of(CROSS))
    graph = batch(dataclasses.replace(scene, tracks=tracks, road_map=road_map)).inputs.scene
    assert graph.near_pieces.valid[0, :2].any(axis=1).tolist() == [False, True]


def test_a_rescaled_graph_is_that_of_a_larger_scene_which_is_played_faster():
    def scene(size, speed):
        tracks = [straight(4 * size * speed), straight(2 * size * speed, 0, (7 * size, 5 * size))]
        lane = Polylines.of([size * np.array([(0, 1), (6, 1), (12, 4)])])
        road_map = RoadMap(lanes=Lanes(("0",), lane, np.empty((0, 2), int)))
        return dataclasses.replace(make_scene(tracks), road_map=road_map)

    rescaled, built = batch(scene(1, 1), scale=1.25, pace=0.8), batch(scene(1.25, 0.8))
    assert built.inputs.scene.near_pieces.valid.any()
    for ours, theirs in zip(
        *(jax.tree.leaves((x.inputs.scene, x.future.agents_m)) for x in (rescaled, built)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_noise_moves_the_frames_and_leaves_the_truth_where_it_is():
    scene = make_scene([straight(8)])
    shifts_m = []
    for seed in range(20):
        inputs, future = batch(scene, noise_seed=seed)
        origin_m, direction = as_complex(inputs.scene.target_pose.reshape(2, 2))
        true_m = origin_m + direction * as_complex(future.agents_m.xy[0, 0])
        np.testing.assert_allclose(true_m, 8 * WINDOW.future_times_s, atol=1e-4)
        shifts_m.append(abs(origin_m))
    assert min(shifts_m) == 0
    assert 0.1 < max(shifts_m) < 3


@given(st.integers(0, 10_000))
def test_a_poor_sensor_keeps_the_present_and_invents_no_sighting(seed):
    window = Window(history_s=3, future_s=6, rate_hz=10)
    valid = np.arange(31) >= np.array([[0], [12], [30]])
    points_m = np.where(valid, 10 * window.history_times_s + 0j, 1e6)
    clean = Sightings(points_m, valid, np.ones(3, complex), np.ones(3, bool), np.ones(3, int))
    poor = degraded(clean, window, seed)
    assert poor.valid[:, -1].all()
    assert not (poor.valid & ~valid).any()
    assert abs(poor.points_m - points_m)[poor.valid].max() < 12


@pytest.mark.parametrize(
    "time_s",
    [
        np.arange(90) / 9,
        np.arange(115) / 11.5,
        np.delete(np.arange(100) / 10, [23, 24, 25, 26, 27, 50]),
        np.append(np.arange(0, 3, 0.5), np.arange(30, 100) / 10),
    ],
)
def test_the_past_and_the_future_go_by_the_scenes_clock(time_s):
    spec = dataclasses.replace(SPEC, window=Window(history_s=3, future_s=6, rate_hz=10))
    scene = make_scene([time_s[:, None] * [10, 0]], time_s=time_s, targets=[(0, 0)])
    example = Example(scene, 0, np.searchsorted(time_s, 3.2))
    inputs, future = build_batch([example], spec, with_future=True)
    np.testing.assert_allclose(inputs.scene.agents.xy_m[0, 0, :, 0], np.arange(-30, 1), atol=1e-3)
    np.testing.assert_allclose(future.agents_m.xy[0, 0, :, 0], np.arange(5, 61, 5), atol=1e-3)


def test_an_agent_that_is_seen_once_has_its_measured_speed():
    scene = make_scene([straight(30, 1.0)], 1.0, valid=np.arange(17) >= 4)
    measured = dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, speed_mps=30.0))
    speeds_mps = [
        batch(each).inputs.scene.agents.velocity_mps[0, 0, 0] for each in (scene, measured)
    ]
    assert speeds_mps == pytest.approx([0, 30])


@pytest.mark.parametrize("history_s", [0, 0.1, 0.4])
def test_a_short_history_takes_any_noise(history_s):
    spec = dataclasses.replace(SPEC, window=Window(history_s=history_s, future_s=1, rate_hz=10))
    examples = [
        Example(make_scene([straight(5)]), 0, 4, stride=0.2, noise_seed=n) for n in range(60)
    ]
    assert np.isfinite(build_batch(examples, spec).inputs.scene.agents.xy_m).all()


def test_an_area_too_wide_to_draw_finely_is_warned_of(caplog):
    far = [(x + 30_000, y) for x, y in CROSS[0]]
    road_edges(RoadMap(drivable_area=Polygons.of([CROSS[0], far])))
    assert "30 km wide" in caplog.text


def test_still_agents_are_not_trained_on_where_only_movers_are_listed():
    tracks = [straight(5), straight(0, 0, (9, 3))]
    for tags, scored in (({}, [True, True]), ({"agents": "movers"}, [True, False])):
        inputs, future = batch(make_scene(tracks, tags=tags), noise_seed=3)
        assert future.agents_m.valid[0, :2, 0].tolist() == scored
        assert inputs.scene.near_agents.valid[0, 0].any()
    assert not batch(make_scene(tracks), hides_neighbours=True).inputs.scene.near_agents.valid.any()
