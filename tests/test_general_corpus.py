"""The changes that `benchmarks/general` makes to the tracks that the shipped weights learn from."""

import numpy as np

from benchmarks.general.smoothing import smoothed
from benchmarks.general.variation import varied
from input_pipeline import worlds
from input_pipeline.geometry import as_complex
from tests.helpers import make_scene, straight


def test_smoothing_keeps_a_steady_course_and_a_gap():
    valid = np.arange(17) != np.array([[-1], [9]])
    scene = make_scene([straight(5), straight(2, 1.0, (3, 40))], valid=valid)
    smooth = smoothed(scene, rate_hz=2, span_s=0.3)
    assert smooth.targets[0].tolist() == [0, 20]
    np.testing.assert_allclose(smooth.tracks.xy_m[0, :, 0], 0.5 * np.arange(-20, 61), atol=1e-3)
    np.testing.assert_allclose(smooth.tracks.xy_m[:, ::5], scene.tracks.xy_m, atol=1e-3)
    assert np.flatnonzero(~smooth.tracks.valid[1]).tolist() == [*range(41, 50)]


def test_a_varied_crowd_is_harder_to_foresee_and_makes_no_leap():
    def steady_miss_m(scene):
        agents, now = scene.targets.T
        before_m, now_m, later_m = (
            as_complex(scene.tracks.xy_m)[agents, now + frames] for frames in (-1, 0, 60)
        )
        return abs(now_m + 60 * (now_m - before_m) - later_m).mean()

    rng, plain = np.random.default_rng(0), worlds.simulate(0, worlds.KINDS.index("open-space"))
    changed = [varied(scene, rng) for scene in plain]
    assert sum(map(steady_miss_m, changed)) > sum(map(steady_miss_m, plain))
    for tracks in (scene.tracks for scene in changed):
        steps_m = abs(np.diff(as_complex(tracks.xy_m)))
        assert steps_m[tracks.valid[:, 1:] & tracks.valid[:, :-1]].max() < 1.5
