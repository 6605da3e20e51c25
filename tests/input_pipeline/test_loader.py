import collections
import gc

import pytest

from input_pipeline import loader, shuffling
from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.spec import FeatureSpec, RasterSpec
from input_pipeline.scene import Scene
from tests.helpers import assert_identical

SPEC = FeatureSpec(window=NUSCENES.window, raster=RasterSpec(resolution_m=2))


def stream(store, batch_size=8, seed=0, mirror=True):
    return loader.TrainingBatches(store.select("train"), SPEC, batch_size, seed, mirror)


def names(examples):
    return [(example.scene.id, example.agent, example.frame) for example in examples]


@pytest.mark.parametrize("scenes_mixed", [3, 128])
def test_each_epoch_holds_every_example_once_in_a_new_order(simulated, monkeypatch, scenes_mixed):
    monkeypatch.setattr(shuffling, "SCENES_MIXED", scenes_mixed)
    everything = [
        (s.id, *target) for s in simulated.select("train") for target in s.targets.tolist()
    ]
    batches = stream(simulated, batch_size=len(everything))
    first, second = names(batches.examples(0)), names(batches.examples(1))
    assert sorted(first) == sorted(second) == sorted(everything)
    assert first != second
    assert len({scene for scene, *_ in first[:16]}) > 1


def test_the_order_depends_on_the_seed_and_not_on_the_batch_size(simulated):
    halves = stream(simulated, batch_size=4)
    whole = names(stream(simulated).examples(150))
    assert names(halves.examples(300) + halves.examples(301)) == whole
    assert names(stream(simulated, seed=1).examples(150)) != whole


def test_about_half_is_mirrored_if_asked(simulated):
    counts = collections.Counter(e.mirrored for e in stream(simulated, batch_size=400).examples(0))
    assert 160 < counts[True] < 240
    assert not any(example.mirrored for example in stream(simulated, mirror=False).examples(0))


def test_scenes_in_memory_are_bounded(simulated, monkeypatch):
    def scenes_alive():
        gc.collect()
        return sum(type(thing) is Scene for thing in gc.get_objects())

    monkeypatch.setattr(shuffling, "SCENES_MIXED", 2)
    before, batches = scenes_alive(), stream(simulated)
    for step in range(200):
        batches.examples(step)
    assert scenes_alive() - before <= 2


@pytest.mark.parametrize("workers", [0, 2])
def test_a_stream_can_start_at_any_step_with_any_workers(simulated, workers):
    with loader.prefetch(stream(simulated), range(5, 9), workers) as batches:
        assert_identical(list(batches), [stream(simulated)(step) for step in range(5, 9)])
