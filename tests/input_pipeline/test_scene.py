import dataclasses

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from input_pipeline.errors import InputError
from input_pipeline.features.observation import TargetFrame
from input_pipeline.geometry import Polygons, Polylines, box_corners
from tests.helpers import make_scene, straight


def test_values_that_are_not_valid_may_be_anything():
    xy_m = straight(5)[None].copy()
    xy_m[0, 0] = np.nan
    assert make_scene(xy_m, valid=np.arange(17) > 0).tracks.xy_m[0, 0].tolist() == [0, 0]
    with pytest.raises(InputError, match="Track 0, frame 0: xy_m is not a finite"):
        make_scene(xy_m)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"time_s": np.zeros(17)}, "later than the one before"),
        ({"frame_numbers": np.arange(3)}, "3 frame numbers for 17 frames"),
        ({"targets": [(2, 4)]}, "not observed"),
        ({"valid": np.arange(17) != 4}, "not observed"),
        ({"ids": ["a", "a"]}, "same id twice"),
        ({"heading_rad": np.zeros(3)}, "heading_rad has shape"),
        ({"classes": [1, 99]}, "unknown class"),
        ({"classes": ["car", "bus"]}, "unknown class"),
        ({"targets": [("a", 4)]}, "pairs of whole numbers"),
    ],
)
def test_an_inconsistent_scene_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        make_scene([straight(5), straight(3)], **fields)


def test_a_heading_or_size_for_each_agent_is_not_taken_for_each_frame():
    tracks = make_scene([straight(1, frames=5)] * 5, heading_rad=np.arange(5)).tracks
    tracks = dataclasses.replace(tracks, size_m=[(length, 2) for length in range(5)])
    assert tracks.heading_rad[:, -1].tolist() == tracks.size_m[:, -1, 0].tolist() == [0, 1, 2, 3, 4]


def test_lines_are_indexed_from_either_end():
    lines = [[[0, 0], [1, 0]], [[0, 1], [1, 1], [2, 1]]]
    assert [Polylines.of(lines)[place].tolist() for place in (-2, -1, 0, 1)] == 2 * lines
    with pytest.raises(IndexError):
        Polylines.of(lines)[-3]


def test_a_polygon_without_holes_needs_no_list_around_it():
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    assert Polygons.of([square]).rings[0].tolist() == Polygons.of([[square]]).rings[0].tolist()
    with pytest.raises(InputError, match="list of polygons"):
        Polygons.of(square)


def test_the_future_is_masked_at_gaps_and_past_the_end():
    scene = make_scene([straight(2, frames=9)], valid=np.arange(9) != 6)
    xy_m, valid = scene.future((0, 4), steps=6)
    assert valid.tolist() == [True, False, True, True, False, False]
    assert xy_m[valid, 0].tolist() == [1, 3, 4]


@given(st.floats(-7, 7), st.booleans())
def test_world_to_local_and_back_is_exact_at_utm_coordinates(heading_rad, mirrored):
    scene = make_scene([straight(8, heading_rad, (691_000.123, 5_335_000.456))], heading_rad)
    frame, world_m = TargetFrame.of(scene, 0, 4, mirrored), scene.tracks.xy_m[0]
    local_m = frame.from_world(world_m).astype(np.float32)
    np.testing.assert_allclose(local_m, straight(8), atol=1e-5)
    np.testing.assert_allclose(frame.to_world(local_m), world_m, atol=1e-4, rtol=0)


def test_segments_do_not_join_one_line_to_the_next():
    lines = Polylines.of([[(0, 0), (1, 0), (2, 0)], [], [(5, 5)], [(7, 7), (8, 8)]])
    assert lines.segments_m.tolist() == [[[0, 0], [1, 0]], [[1, 0], [2, 0]], [[7, 7], [8, 8]]]


def test_box_corners_put_the_length_along_the_heading():
    (corners,) = box_corners(np.array([[10.0, 0]]), np.array([np.pi / 2]), np.array([[4.0, 2]]))
    assert shapely.Polygon(corners).symmetric_difference(shapely.box(9, -2, 11, 2)).area < 1e-9


@given(st.integers(0, 2**32 - 1))
def test_polygons_near_a_box_cover_the_same_points_within_it(seed):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 200))
    star = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    outline, hole = star * rng.uniform(30, 100, (200, 1)), star * rng.uniform(5, 20, (200, 1))
    low = rng.uniform(-60, 30, 2)
    points = rng.uniform(low, low + 30, (500, 2)).T

    near = Polygons.of([[outline, hole]]).near(low, low + 30)
    inside = np.zeros(500, bool)
    for ring in near.rings:
        inside ^= shapely.contains_xy(shapely.Polygon(ring), *points)
    np.testing.assert_array_equal(
        inside, shapely.contains_xy(shapely.Polygon(outline, [hole]), *points)
    )
    assert len(near.rings.xy_m) < 400
