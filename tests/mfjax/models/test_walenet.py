import jax
import numpy as np
import pytest

import mfjax
from input_pipeline.benchmark import COMMONROAD
from mfjax.meta import paths
from tests.helpers import make_scene, only_target, with_noisy_future
from tests.models import learner_for


def test_it_has_the_originals_shapes_and_only_its_last_layer_adapts():
    learner = learner_for("walenet", window=COMMONROAD.window)
    shapes = jax.eval_shape(learner.initial_state).variables["params"]
    # The target's 16 features, 40 of the social grid, and 32 of the map.
    assert shapes["decoder"]["ir"]["kernel"].shape == (16 + 40 + 32, 64)
    adapted = paths.select(shapes, learner.config.model.adapted_paths)
    assert [array.shape for array in adapted.values()] == [(5,), (64, 5)]


@pytest.mark.slow
def test_online_it_learns_each_vehicles_own_habit_from_the_past_alone(simulated, tmp_path):
    settings = "size=small train.steps=2 train.batch_size=2 data.holdout=0 features.raster=null"
    frozen = mfjax.load(
        mfjax.train("walenet", data=simulated.path, out=tmp_path, overrides=settings.split())
    )
    online = frozen.with_adaptation(1, support="agent", online=True, step_size=0.002)
    # Two cars circle, one to the left and one to the right, so no shared weights suit both.
    turned_rad = np.arange(60) * 0.04
    left_m = 100 * np.stack([np.sin(turned_rad), 1 - np.cos(turned_rad)], axis=-1)
    scene = make_scene(
        [left_m, left_m * (1, -1) - (0, 500)],
        heading_rad=np.array([turned_rad, -turned_rad]),
        targets=[(agent, frame) for frame in range(4, 48) for agent in (0, 1)],
    )
    truth_m = scene.future(scene.targets[-2:], 12)[0]
    before_m, after_m = (
        np.linalg.norm(model(scene).xy_m[-2:, 0] - truth_m, axis=-1).mean(axis=-1)
        for model in (frozen, online)
    )
    assert (after_m < 0.6 * before_m).all()

    one = only_target(scene, 40)
    first, second = (online(each).xy_m for each in (one, with_noisy_future(one)))
    np.testing.assert_array_equal(first, second)
