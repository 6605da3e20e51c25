import collections

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from input_pipeline.augmentation import Augmentation, other_moments
from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.features.spec import FeatureSpec, NeighbourSpec, RasterSpec
from input_pipeline.loader import TrainingBatches
from input_pipeline.simulator import simulate
from tests.helpers import assert_identical, make_scene, straight

SPEC = FeatureSpec(
    window=NUSCENES.window,
    neighbours=NeighbourSpec(),
    raster=RasterSpec(resolution_m=2, agents=False),
)


@given(st.integers(0, 1000), st.integers(1, 20))
def test_other_moments_are_those_of_a_plain_search(seed, ahead):
    valid = np.random.default_rng(seed).random((3, 17)) < 0.9
    valid[:, 4] = True
    scene = make_scene([straight(5)] * 3, valid=valid, targets=[(0, 4), (2, 4)])
    expected = [
        [agent, frame]
        for agent in (0, 2)
        for frame in range(1, 17 - ahead)
        if frame != 4 and valid[agent, frame - 1 : frame + ahead + 1].all()
    ]
    assert other_moments(scene, ahead).tolist() == expected


def test_each_change_befalls_its_share_of_the_examples():
    augmentation = Augmentation(other_moments=0.4, drop_map=0.1, cut_history=0.2, rescale=0.3)
    example, rng = Example(make_scene([straight(5)]), 0, 4), np.random.default_rng(0)
    changed = [augmentation.applied(example, NUSCENES.window, rng) for _ in range(3000)]
    assert np.mean([x.frame != 4 for x in changed]) == pytest.approx(0.4, abs=0.03)
    assert {x.frame for x in changed} == set(range(1, 13))
    assert np.mean([x.hides_map for x in changed]) == pytest.approx(0.1, abs=0.02)
    assert np.mean([x.scale != 1 for x in changed]) == pytest.approx(0.3, abs=0.03)
    for factors in ([x.scale for x in changed], [x.pace for x in changed]):
        assert 0.8 <= min(factors) < 0.85 < 1.15 < max(factors) <= 1.25
    hidden = collections.Counter(x.hidden_steps for x in changed)
    assert [hidden[steps] / 3000 for steps in range(5)] == pytest.approx(
        [0.8, *[0.05] * 4], abs=0.02
    )


def test_a_scene_with_no_other_moment_keeps_its_target():
    example = Example(make_scene([straight(5, frames=5)]), 0, 4)
    rng = np.random.default_rng(0)
    assert Augmentation(other_moments=0.99).applied(example, NUSCENES.window, rng) == example


def test_a_cut_history_looks_like_one_that_was_never_recorded():
    tracks = [straight(5), straight(7, present_m=(9, 3))]
    cut = Example(make_scene(tracks), 0, 4, hidden_steps=3)
    short = Example(make_scene(tracks, valid=np.arange(17) >= 3), 0, 4)
    assert_identical(*(build_batch([x], SPEC, with_future=True) for x in (cut, short)))


def test_without_its_map_and_agents_a_raster_is_black():
    scene = simulate(0, 2)
    example = Example(scene, *scene.targets[0])
    shown, hidden = build_batch([example, example._replace(hides_map=True)], SPEC).inputs.raster
    assert shown.any()
    assert not hidden.any()


def test_a_changed_batch_depends_only_on_the_seed_and_the_step(simulated):
    def batch(**options):
        return TrainingBatches(simulated.select("train"), SPEC, 8, 0, True, **options)(3)

    augmentation = Augmentation(other_moments=0.5, drop_map=0.5, cut_history=0.5)
    whole = batch(augmentation=augmentation)
    part = batch(augmentation=augmentation, rows=[5, 6])
    np.testing.assert_array_equal(part.inputs.raster, whole.inputs.raster[5:7])
    np.testing.assert_array_equal(part.future.xy_m, whole.future.xy_m[5:7])
    assert not np.array_equal(whole.future.xy_m, batch().future.xy_m)
