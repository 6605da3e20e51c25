import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Example
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.scene import AgentClass
from input_pipeline.simulator import simulate
from input_pipeline.tasks import TaskSpec, TrainingTasks, earlier_examples, elapsed_futures
from tests.helpers import assert_identical, make_scene, only_target, straight, with_noisy_future

SPEC = FeatureSpec(window=NUSCENES.window)
SCENE = simulate(0, 2)


def test_an_agents_support_is_labelled_with_what_has_elapsed():
    query = Example(make_scene([straight(4, heading_rad=1)], heading_rad=1), 0, 9)
    support = earlier_examples(query, TaskSpec(support="agent", support_size=4), SPEC.window)
    assert [example.frame for example in support] == [0, 3, 6]  # The fourth is before the scene.
    future = elapsed_futures(support, 9, SPEC, 4)
    assert future.valid.sum(axis=1).tolist() == [9, 6, 3, 0]
    np.testing.assert_allclose(future.xy_m[2, :4], [[2, 0], [4, 0], [6, 0], [0, 0]], atol=1e-5)


def test_a_scenes_support_is_of_the_querys_kind():
    classes = [AgentClass.CAR, AgentClass.PEDESTRIAN, AgentClass.BUS, AgentClass.OBJECT]
    scene = make_scene([straight(4), straight(1), straight(3), straight(0)], classes=classes)
    for agent, expected in ((0, {0, 2}), (1, {1})):
        support = earlier_examples(Example(scene, agent, 9), TaskSpec(support="scene"), SPEC.window)
        assert {example.agent for example in support} == expected


@hypothesis.given(
    row=st.integers(0, len(SCENE.targets) - 1),
    kind=st.sampled_from(["agent", "scene"]),
    stride=st.sampled_from([0.2, 0.4, 1, 2.5]),
    size=st.integers(1, 40),
)
def test_nothing_after_the_present_chooses_or_labels_a_support(row, kind, stride, size):
    def support_of(scene):
        query = Example(scene, *scene.targets[0].tolist(), stride=stride)
        support = earlier_examples(query, TaskSpec(support=kind, support_size=size), SPEC.window)
        assert all(example.frame < query.frame for example in support)
        return [x[1:] for x in support], elapsed_futures(support, query.frame, SPEC, size)

    scene = only_target(SCENE, row)
    assert_identical(support_of(scene), support_of(with_noisy_future(scene)))


def test_a_domains_support_and_queries_share_no_scene(simulated):
    spec = TaskSpec(support="domain", support_size=5)
    tasks = TrainingTasks(simulated.select("train"), SPEC, 6, 0, True, tasks=spec)
    for support, queries in tasks.draw(3):
        assert support
        assert len(queries) == 5
        assert not {x.scene.id for x in support} & {x.scene.id for x in queries}
        assert len({x.mirrored for x in support + queries}) == 1


@pytest.mark.parametrize("kind", ["history", "agent", "scene", "domain"])
def test_a_host_builds_its_rows_of_the_same_tasks(simulated, kind):
    arguments = (simulated.select("train"), SPEC, 4, 0, True)
    spec = TaskSpec(support=kind, support_size=3)
    whole, part = (TrainingTasks(*arguments, rows, tasks=spec)(1) for rows in (None, [2, 3]))
    for batch, rows in zip(whole, part, strict=True):
        if batch:
            assert_identical(batch.future.xy_m[2:], rows.future.xy_m)
