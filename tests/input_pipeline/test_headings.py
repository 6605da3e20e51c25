import numpy as np
import pytest

from input_pipeline.geometry import rigid_motion, transform, wrap_angle
from input_pipeline.headings import headings_from_motion, without_guesses


@pytest.fixture
def crowd():
    """Agents that drive, creep, jitter and stand quite still, and that come and go."""
    rng = np.random.default_rng(0)
    step_m = np.array([1.0, 0.1, 0.01, 0.0]).repeat(3)[:, None, None]
    xy_m = rng.uniform(-50, 50, (12, 1, 2)) + (step_m * rng.normal(1, 1, (12, 50, 2))).cumsum(1)
    return xy_m, rng.random((12, 50)) < 0.8


def test_a_heading_needs_no_later_frame(crowd):
    xy_m, valid = crowd
    whole = np.stack(headings_from_motion(xy_m, valid))
    for frames in (2, 20, 35):
        early = headings_from_motion(xy_m[:, :frames], valid[:, :frames])
        np.testing.assert_array_equal(early, whole[..., :frames])


def test_headings_turn_with_the_scene_and_ignore_padding(crowd):
    xy_m, valid = crowd
    moved_m = np.where(valid[..., None], transform(rigid_motion(2.0, (900, -40)), xy_m), np.nan)
    turn_rad = headings_from_motion(moved_m, valid)[0] - headings_from_motion(xy_m, valid)[0]
    np.testing.assert_allclose(wrap_angle(turn_rad - 2.0)[valid], 0, atol=1e-6)


def test_a_heading_is_known_once_given_or_after_three_metres():
    xy_m = np.array([[(0, y_m) for y_m in (0, 1, 2, 4, 4)]], float)
    given_rad = np.array([[np.nan, 1.5, np.nan, np.nan, np.nan]])
    heading_rad, is_known = headings_from_motion(xy_m, np.ones((1, 5), bool), given_rad)
    assert is_known.tolist() == [[False, True, False, True, True]]
    assert without_guesses(heading_rad, is_known).tolist() == [[1.5, 1.5, *[np.pi / 2] * 3]]


@pytest.mark.parametrize("heading_rad", [0.5, 2.0, -2.5, -1.0])
def test_a_noisy_car_keeps_its_heading_through_a_long_stop(heading_rad):
    distance_m = np.minimum(0.5 * np.arange(120), 15.0)
    xy_m = distance_m[:, None] * [np.cos(heading_rad), np.sin(heading_rad)]
    xy_m += np.random.default_rng(0).normal(0, 0.1, xy_m.shape)
    (found_rad,), _ = headings_from_motion(xy_m[None], np.ones((1, 120), bool))
    np.testing.assert_allclose(found_rad[8:], heading_rad, atol=0.15)
