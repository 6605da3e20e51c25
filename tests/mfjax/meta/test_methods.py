"""Reptile, implicit gradients and the closed form, and what holds for every method."""

import dataclasses
import json
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import mfjax
from mfjax.meta import BayesianLastLayer, InnerLoop, adapt, meta_loss
from tests.helpers import run_python

METHODS = ("maml", "reptile", "implicit", "closed_form")


def loss(params, data):
    x, y = data
    return jnp.square(jnp.tanh(x @ params["body"]) @ params["head"] - y).mean()


def problem(tasks=3):
    rng = np.random.default_rng(0)
    params = {"body": rng.normal(size=(2, 3)), "head": rng.normal(size=(3, 2))}
    return params, *(tuple(rng.normal(size=(2, tasks, 6, 2))) for _ in range(2))


def value_and_gradient(loop, params, supports, queries, loss=loss):
    def objective(params):
        return meta_loss(loss, params, supports, queries, loop).mean()

    return jax.jit(jax.value_and_grad(objective))(params)


def assert_close(actual, expected, **tolerances):
    np.testing.assert_allclose(ravel_pytree(actual)[0], ravel_pytree(expected)[0], **tolerances)


@pytest.mark.parametrize(
    ("method", "moving", "guarded"),
    [
        ("implicit", ("body", "head"), False),
        ("implicit", ("head",), True),
        ("closed_form", ("head",), True),
    ],
)
def test_the_gradient_is_the_unrolled_one_on_a_converged_problem(method, moving, guarded):
    params, supports, queries = problem()

    def unrolled(params, support, query):
        def inner(part):
            distance = sum(jnp.square(part[name] - params[name]).sum() for name in moving)
            return loss(params | part, support) + 4.0 / 2 * distance

        def step(part, _):
            return jax.tree.map(lambda x, g: x - 0.05 * g, part, jax.grad(inner)(part)), None

        part, _ = jax.lax.scan(step, {name: params[name] for name in moving}, length=400)
        return loss(params | part, query)

    def objective(params):
        return jax.vmap(unrolled, (None, 0, 0))(params, supports, queries).mean()

    settings = {"steps": 400, "step_size": 0.05, "proximal_weight": 4.0, "cg_steps": 30}
    loop = InnerLoop(method=method, inner_params=moving, guarded=guarded, **settings)
    with jax.enable_x64():
        expected = jax.jit(jax.value_and_grad(objective))(params)
        assert_close(value_and_gradient(loop, params, supports, queries), expected, atol=1e-7)


def test_the_implicit_gradient_is_first_order_where_the_inner_problem_is_concave():
    def hill(w, _):
        return -2 * w**2

    loop = InnerLoop(method="implicit", steps=1, step_size=0.1, proximal_weight=4.0)
    assert jax.grad(lambda w: adapt(hill, w, None, loop))(1.0) == 1


def test_the_implicit_gradient_keeps_no_step_in_memory():
    params, supports, queries = problem()

    def numbers_kept(steps):
        loop = InnerLoop(method="implicit", steps=steps)

        def backward(params):
            return jax.vjp(lambda x: meta_loss(loss, x, supports, queries, loop), params)[1]

        return sum(x.size for x in jax.tree.leaves(jax.eval_shape(backward, params)))

    assert numbers_kept(2) == numbers_kept(200) > 0


@pytest.mark.parametrize("moving", [("body", "head"), ("head",)])
def test_a_step_of_reptile_moves_the_start_part_way_to_the_mean_result(moving):
    params, supports, queries = problem()
    slope, results, on_queries = jax.jit(jax.value_and_grad(loss)), [], []
    for task in range(3):
        result = params
        for _ in range(4):
            _, gradient = slope(result, [x[task] for x in supports])
            result = result | {name: result[name] - 0.1 * gradient[name] for name in moving}
        results.append(result)
        on_queries.append(slope(result, [x[task] for x in queries]))
    result, (on_query, first_order) = (
        jax.tree.map(lambda *x: np.mean(x, axis=0), *each) for each in (results, on_queries)
    )
    expected = optax.tree.add_scale(params, -0.25, first_order)
    expected |= {name: 0.75 * params[name] + 0.25 * result[name] for name in moving}

    loop = InnerLoop(method="reptile", steps=4, step_size=0.1, inner_params=moving)
    value, gradient = value_and_gradient(loop, params, supports, queries)
    assert_close(
        (value, optax.tree.add_scale(params, -0.25, gradient)), (on_query, expected), atol=1e-5
    )


def test_the_closed_form_is_the_mean_of_a_bayesian_last_layer():
    params, (x, y), _ = problem()
    loop = InnerLoop(method="closed_form", inner_params="head", steps=5, step_size=0.4)
    # The loss is a mean of 12 squares, and the proximal weight is 1 / (5 * 0.4).
    prior = BayesianLastLayer.prior(3, 2, precision=12 / 2 * 0.5).replace(mean=params["head"])
    expected = jax.jit(prior.adapt)(np.tanh(x[0] @ params["body"]), y[0]).mean
    adapted = jax.jit(lambda: adapt(loss, params, (x[0], y[0]), loop))()
    assert_close(adapted, params | {"head": expected}, atol=1e-5)


@pytest.mark.parametrize("method", ["implicit", "closed_form"])
def test_no_steps_or_a_guarded_support_that_is_not_finite_leave_the_plain_gradient(method):
    params, supports, queries = problem(tasks=1)
    expected = jax.jit(jax.value_and_grad(loss))(params, queries)
    loop = InnerLoop(method=method, inner_params="head", guarded=True)
    spoilt = supports[0], np.full_like(supports[1], np.inf)
    for each, support in ((loop, spoilt), (dataclasses.replace(loop, steps=0), supports)):
        assert_close(value_and_gradient(each, params, support, queries), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "reptil"}, "Did you mean 'reptile'"),
        ({"proximal_weight": 0}, "proximal_weight must be above 0"),
        ({"cg_steps": 0}, "cg_steps must be above 0"),
        ({"method": "closed_form"}, "matches 5,000. Name the last layer"),
    ],
)
def test_bad_settings_are_refused(settings, reason):
    with pytest.raises(mfjax.InputError, match=reason):
        adapt(lambda w, _: w.sum(), np.zeros(5000), None, InnerLoop(**settings))


def test_a_run_chooses_its_method_by_one_key():
    for overrides, method in (([], "maml"), (["meta.method=reptile"], "reptile")):
        config = mfjax.load_config("maml", *overrides)
        assert config.meta.inner_loop(config.model).method == method


def print_results_on_one_device_and_on_all():
    params, supports, queries = problem(tasks=8)

    def alpaca(params, *tasks):
        rows = [(jnp.tanh(x @ params["body"]), y) for x, y in tasks]
        return params["head"].drift(0.1).meta_loss(*rows).mean()

    def by(method):
        loop = InnerLoop(method=method, step_size=0.1, inner_params="head", guarded=True)
        return lambda params, *tasks: meta_loss(loss, params, *tasks, loop).mean()

    cases = {method: (by(method), params) for method in METHODS}
    cases["alpaca"] = alpaca, params | {"head": BayesianLastLayer.prior(3, 2)}
    results = {name: [] for name in cases}
    for devices in (jax.devices()[:1], jax.devices()):
        by_task = jax.NamedSharding(jax.sharding.Mesh(devices, "tasks"), jax.P("tasks"))
        tasks = jax.device_put((supports, queries), by_task)
        for name, (objective, start) in cases.items():
            result, _ = ravel_pytree(jax.jit(jax.value_and_grad(objective))(start, *tasks))
            results[name].append((len(result.devices()), result.tolist()))
    print(json.dumps(results))


@pytest.mark.slow
def test_each_method_is_the_same_on_1_and_8_devices():
    call = "import tests.mfjax.meta.test_methods as m; m.print_results_on_one_device_and_on_all()"
    results = json.loads(run_python("-c", call, JAX_NUM_CPU_DEVICES="8"))
    assert list(results) == [*METHODS, "alpaca"]
    for name, ((few, one), (many, eight)) in results.items():
        assert (few, many) == (1, 8)
        assert np.count_nonzero(one) >= 13
        np.testing.assert_allclose(eight, one, rtol=1e-4, atol=1e-6, equal_nan=False, err_msg=name)


@pytest.mark.slow
def test_each_method_learns_the_sine_tasks(capsys):
    runpy.run_path(str(Path(__file__).parents[3] / "examples/meta_sines.py"))
    errors = dict(line.split(" meta-training: ") for line in capsys.readouterr().out.splitlines())
    for method in (*METHODS, "alpaca"):
        assert float(errors[f"{method}, after"]) < float(errors[f"{method}, before"]) / 2, method
