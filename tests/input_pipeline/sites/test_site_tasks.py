import dataclasses

import numpy as np
import pytest

import mfjax
from input_pipeline.sites.tasks import SiteTasks
from input_pipeline.tasks import TaskSpec
from tests.watched_sites import corner

FEATURES = mfjax.FeatureSpec(window=mfjax.Window(history_s=2, future_s=6, rate_hz=2))


def with_two_classes(scene):
    classes = [8 + int(id) % 2 for id in scene.tracks.ids]
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, classes=classes))


SCENES = [
    with_two_classes(corner(start_s + 40, start_s, rate_hz=2, tags={"recording": name}))
    for start_s in (0, 40.5)
    for name in "ab"
]


@pytest.mark.parametrize("by_class", [False, True])
def test_the_support_has_elapsed_and_the_queries_are_others_at_the_same_site(by_class):
    spec = TaskSpec(support="domain", support_size=6)
    source = SiteTasks(SCENES, FEATURES, 40, 0, False, range(40), tasks=spec, by_class=by_class)
    sites, classes = set(), []
    for support, queries in source.draw(0):
        times_s = [[x.scene.time_s[x.frame] for x in part] for part in (support, queries)]
        assert max(times_s[0]) + 6 <= min(times_s[1]) and len(queries) == 6
        ids = [{x.scene.tracks.ids[x.agent] for x in part} for part in (support, queries)]
        assert not ids[0] & ids[1]
        sites.add("".join({x.scene.tags["recording"] for x in support + queries}))
        classes.append(len({x.scene.tracks.classes[x.agent] for x in support + queries}))
    assert sites == {"a", "b"} and max(classes) == (1 if by_class else 2)


def test_tasks_of_prepared_data_have_the_shapes_that_meta_loss_takes(tmp_path):
    store = mfjax.data.write({"train": SCENES[::2]}, window=FEATURES.window, out=tmp_path)
    options = {"batch_size": 3, "support": "site", "support_size": 5}
    supports, queries = next(mfjax.data.tasks(store.select("train"), FEATURES, **options))
    assert supports.future.xy_m.shape == queries.future.xy_m.shape == (3, 5, 12, 2)
    assert supports.future.valid[:, 0].all() and np.ptp(queries.future.xy_m) > 10


def test_a_site_too_short_to_watch_is_refused():
    with pytest.raises(mfjax.InputError, match="Give longer recordings"):
        next(mfjax.data.tasks([corner(12, rate_hz=2)], FEATURES, batch_size=1, support="site"))


def test_parts_that_each_start_their_own_clock_are_refused():
    parts = [dataclasses.replace(corner(40, rate_hz=2), id=id) for id in "ab"]
    with pytest.raises(mfjax.InputError, match="Put the parts on one clock"):
        next(mfjax.data.tasks(parts, FEATURES, batch_size=1, support="site"))


def test_namesakes_at_two_locations_are_two_sites_and_a_scene_without_targets_is_none():
    scenes = [corner(40, rate_hz=2, tags={"recording": "day", "location": x}) for x in "abc"]
    scenes[2] = dataclasses.replace(scenes[2], targets=np.zeros((0, 2), int))
    spec = TaskSpec(support="domain", support_size=6)
    drawn = SiteTasks(scenes, FEATURES, 20, 0, False, range(20), tasks=spec).draw(0)
    locations = {"".join({x.scene.tags["location"] for x in a + b}) for a, b in drawn}
    assert locations == {"a", "b"}
