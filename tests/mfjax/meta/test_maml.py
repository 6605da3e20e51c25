import dataclasses

import flax.linen as nn
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfjax
from mfjax import InnerLoop


def quadratic(params, task):
    offset = params["w"] - task["centre"]
    return offset @ task["curvature"] @ offset / 2


def quadratic_tasks(rng, tasks=3, size=4):
    roots = rng.normal(size=(tasks, size, size)) / size
    return {"centre": rng.normal(size=(tasks, size)), "curvature": roots @ roots.swapaxes(1, 2)}


def closed_form(w, supports, queries, loop):
    """Descent on a quadratic is affine: w' = c + (I - aA)^n (w - c)."""
    gradients = []
    for task in range(len(supports["centre"])):
        centre, curvature = supports["centre"][task], supports["curvature"][task]
        for steps in range(loop.steps + 1) if loop.every_step else [loop.steps]:
            jacobian = np.linalg.matrix_power(np.eye(len(w)) - loop.step_size * curvature, steps)
            adapted = centre + jacobian @ (w - centre)
            at_adapted = queries["curvature"][task] @ (adapted - queries["centre"][task])
            gradients.append(at_adapted if loop.first_order else jacobian.T @ at_adapted)
    return np.mean(gradients, axis=0)


@hypothesis.given(
    seed=st.integers(0, 99),
    loop=st.builds(
        InnerLoop,
        steps=st.integers(0, 4),
        step_size=st.just(0.3),
        first_order=st.booleans(),
        remat=st.booleans(),
        guarded=st.booleans(),
        every_step=st.booleans(),
    ),
)
@hypothesis.settings(max_examples=16)
def test_the_meta_gradient_of_a_quadratic_is_the_closed_form(seed, loop):
    rng = np.random.default_rng(seed)
    w, supports, queries = rng.normal(size=4), quadratic_tasks(rng), quadratic_tasks(rng)

    def objective(params):
        return mfjax.meta_loss(quadratic, params, supports, queries, loop).mean()

    with jax.enable_x64():
        gradient = jax.jit(jax.grad(objective))({"w": w})["w"]
    np.testing.assert_allclose(gradient, closed_form(w, supports, queries, loop), rtol=1e-9)


def test_the_gradient_of_learnt_step_sizes_is_the_closed_form():
    rng, loop = np.random.default_rng(0), InnerLoop(steps=1, step_size=0.3)
    params, support, query = {"w": np.ones(4)}, quadratic_tasks(rng, 1), quadratic_tasks(rng, 1)
    gradient = jax.grad(lambda x: mfjax.meta_loss(quadratic, params, support, query, loop, x)[0])(
        mfjax.initial_step_sizes(params, loop)
    )
    inner = support["curvature"][0] @ (1 - support["centre"][0])
    outer = query["curvature"][0] @ (1 - 0.3 * inner - query["centre"][0])
    np.testing.assert_allclose(gradient["w"], -inner * outer, rtol=1e-4)


class Net(nn.Module):
    @nn.compact
    def __call__(self, x):
        hidden = nn.BatchNorm(use_running_average=False)(nn.Conv(4, (3,), name="encoder")(x))
        return nn.Dense(1, name="head")(nn.tanh(hidden))


@pytest.fixture(scope="module")
def net():
    tasks = np.random.default_rng(0).normal(size=(3, 5, 7, 2)).astype(np.float32)
    variables = Net().init(jax.random.key(0), tasks[0])

    def loss(params, x):
        output, _ = Net().apply({**variables, "params": params}, x, mutable=["batch_stats"])
        return jnp.square(output - x[..., :1]).mean()

    return loss, variables["params"], tasks


def test_only_the_named_parameters_adapt_and_as_a_plain_loop_moves_them(net):
    loss, params, tasks = net
    adapted = mfjax.adapt(
        loss, params, tasks[0], InnerLoop(steps=3, step_size=0.1, inner_params="head")
    )
    expected = params
    for _ in range(3):
        gradient = jax.grad(loss)(expected, tasks[0])["head"]
        expected = expected | {
            "head": jax.tree.map(lambda x, g: x - 0.1 * g, expected["head"], gradient)
        }
    assert not np.allclose(adapted["head"]["kernel"], params["head"]["kernel"])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), adapted, expected)


@pytest.mark.parametrize(("adapts", "is_in_loop"), [("head", False), ("*", True)])
def test_a_frozen_encoder_runs_outside_the_loop(net, adapts, is_in_loop):
    loss, params, tasks = net
    loop = InnerLoop(inner_params=adapts, every_step=True)
    steps = jax.make_jaxpr(lambda p: mfjax.meta_loss(loss, p, tasks, tasks, loop))(params).eqns
    (scan,) = (step for step in steps if step.primitive.name == "scan")
    assert ("conv_general_dilated" in str(scan)) == is_in_loop
    if not is_in_loop:  # Once for the supports, and once for the queries.
        assert sum(step.primitive.name == "conv_general_dilated" for step in steps) == 2


def test_batch_statistics_never_mix_tasks(net):
    loss, params, tasks = net
    each = jax.jit(lambda x: mfjax.meta_loss(loss, params, x, x, InnerLoop()))
    before, after = each(tasks), each(np.concatenate([tasks[:2], 50 + 9 * tasks[2:]]))
    np.testing.assert_array_equal(before[:2], after[:2])
    assert before[2] != after[2]


def test_a_guard_drops_an_update_that_does_harm_and_tries_a_smaller():
    task, params = {"centre": np.zeros(1), "curvature": np.eye(1)}, {"w": np.ones(1)}
    loop = InnerLoop(steps=1, step_size=3)
    assert mfjax.adapt(quadratic, params, task, loop)["w"] == -2
    for steps, expected in ((1, 1), (2, -0.5)):
        guarded = dataclasses.replace(loop, steps=steps, guarded=True)
        assert mfjax.adapt(quadratic, params, task, guarded)["w"] == expected


@pytest.mark.parametrize("loss", [lambda w, _: jnp.log(w), lambda w, _: jnp.sqrt(w - 1)])
def test_a_guard_drops_an_update_that_is_not_finite(loss):
    assert mfjax.adapt(loss, jnp.ones(()), None, InnerLoop(steps=1, step_size=1, guarded=True)) == 1


def test_a_path_that_matches_nothing_is_refused(net):
    loss, params, tasks = net
    with pytest.raises(mfjax.InputError, match=r"matches 'haed'.* head"):
        mfjax.adapt(loss, params, tasks[0], InnerLoop(inner_params=("encoder", "haed")))


@pytest.mark.parametrize("options", [{}, {"remat": True}, {"every_step": True}, {"steps": 2}])
def test_a_rejected_update_leaves_no_trace_in_the_meta_gradient(options):
    def loss(params, _):
        return params["frozen"] * jnp.sqrt(params["w"])

    def outer(params, sizes):
        return mfjax.meta_loss(loss, params, *[np.zeros(2)] * 2, loop, sizes).mean()

    loop = InnerLoop(
        **{"steps": 1, "step_size": 16, "inner_params": "w", "guarded": True} | options
    )
    params = {"w": jnp.ones(()), "frozen": jnp.ones(())}
    gradients = jax.jit(jax.grad(outer, (0, 1)))(params, mfjax.initial_step_sizes(params, loop))
    assert gradients == ({"w": 0.5, "frozen": 1.0}, {"w": 0.0})


def test_an_update_from_where_the_slope_is_infinite_leaves_none_either():
    def outer(params):
        def support(params, _):
            return params["frozen"] * jnp.sqrt(params["w"])

        loop = InnerLoop(steps=2, inner_params="w", guarded=True)
        return (mfjax.adapt(support, params, None, loop)["w"] - 3) ** 2

    assert jax.grad(outer)({"w": 0.0, "frozen": 1.0}) == {"w": -6.0, "frozen": 0.0}


def test_a_loss_may_print_its_parameters_and_its_data(capsys):
    def loss(params, target):
        jax.debug.print("w {}", params)
        jax.debug.print("target {}", 2 * target)
        jax.debug.print("step")
        return (params - target) ** 2

    assert mfjax.adapt(loss, jnp.zeros(()), 8.0, InnerLoop(steps=2, step_size=0.25)) == 6
    jax.effects_barrier()
    printed = sorted(capsys.readouterr().out.splitlines())
    assert printed == ["step", "step", "target 16.0", "w 0.0", "w 4.0"]


def test_tasks_of_unequal_number_and_a_loss_of_many_numbers_are_refused():
    with pytest.raises(AssertionError, match="first axis is the task"):
        mfjax.meta_loss(jnp.multiply, 1.0, np.ones(2), np.ones(3), InnerLoop())
    with pytest.raises(AssertionError, match="one number"):
        mfjax.adapt(jnp.multiply, jnp.ones(()), np.ones(2), InnerLoop())
