import doctest

import jax
import numpy as np
import pytest
import scipy.stats
from jax.test_util import check_grads

import mfjax
from mfjax.meta import BayesianLastLayer

adapt, drift, predict, meta_loss = (
    jax.jit(getattr(BayesianLastLayer, name)) for name in ("adapt", "drift", "predict", "meta_loss")
)


@pytest.fixture
def case():
    """A prior as an optimiser might leave it, its covariance, and twelve weighted rows."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4)) / 3 + np.diag([2, -1, 1, 3])
    prior = BayesianLastLayer(rng.normal(size=(4, 2)), root, np.log([0.5, 2.0]))
    rows = rng.normal(size=(12, 4)), rng.normal(size=(12, 2)), rng.uniform(0.2, 3, size=12)
    with jax.enable_x64():
        yield prior, np.linalg.inv(np.tril(root) @ np.tril(root).T), rows


def gaussian_process(prior, covariance, x, y, weights, asked):
    """The same regression over function values, which never forms a belief about the weights."""
    across = asked @ covariance @ x.T
    gain = across @ np.linalg.inv(x @ covariance @ x.T + np.diag(1 / weights))
    doubt = np.diag(asked @ covariance @ asked.T - gain @ across.T)
    mean = asked @ prior.mean + gain @ (y - x @ prior.mean)
    return mean, np.outer(1 + doubt, np.exp(prior.log_noise_variance))


def assert_same(actual, expected):
    def check(a, b):
        np.testing.assert_allclose(a, b, atol=1e-10, equal_nan=False)

    jax.tree.map(check, actual, expected)


def test_it_is_a_batch_bayesian_regression(case):
    prior, covariance, rows = case
    asked = np.random.default_rng(1).normal(size=(5, 4))
    expected = gaussian_process(prior, covariance, *rows, asked)
    assert_same(predict(adapt(prior, *rows), asked), expected)


def test_rows_one_at_a_time_in_any_order_give_what_they_give_at_once(case):
    layer, _, rows = case
    at_once = adapt(layer, *rows)
    for row in np.random.default_rng(1).permutation(12):
        layer = adapt(layer, *(x[row : row + 1] for x in rows))
    assert_same(layer, at_once)


@pytest.mark.parametrize("variance", [0.0, 0.3, np.array([0.0, 0.1, 2.0, 50.0])])
def test_with_drift_it_is_a_kalman_filter(case, variance):
    layer, covariance, rows = case
    mean = layer.mean
    for x, y, weight in zip(*rows, strict=True):
        covariance = covariance + variance * np.eye(4)
        gain = covariance @ x / (x @ covariance @ x + 1 / weight)
        mean = mean + np.outer(gain, y - x @ mean)
        covariance = covariance - np.outer(gain, x @ covariance)
        layer = adapt(drift(layer, variance), x[None], y[None], weight[None])
    precision = layer.precision_root @ layer.precision_root.T
    assert_same((layer.mean, np.linalg.inv(precision)), (mean, covariance))


def test_the_meta_loss_is_the_likelihood_of_the_queries_and_ignores_padding(case):
    prior, covariance, rows = case
    support, query = ([x[part] for x in rows] for part in (slice(7), slice(7, None)))
    mean, variance = gaussian_process(prior, covariance, *support, query[0])
    each = -scipy.stats.norm.logpdf(query[1], mean, np.sqrt(variance)).sum(axis=1)

    def tasks(x, y, weights):
        """The second task is all padding."""
        x, y = (np.pad(a[None], [(0, 1), (0, 2), (0, 0)], constant_values=np.nan) for a in (x, y))
        return x, y, np.pad(weights[None], [(0, 1), (0, 2)])

    arguments = prior, tasks(*support), tasks(*query)
    assert_same(meta_loss(*arguments), np.array([np.average(each, weights=query[2]), 0]))
    gradients = jax.jit(jax.grad(lambda *x: meta_loss(*x).sum(), (0, 1, 2)))(*arguments)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradients))


def test_its_gradient_matches_finite_differences(case):
    prior, _, rows = case

    @jax.jit
    def objective(prior, variance, rows):
        tasks = [[x[None, part] for x in rows] for part in (slice(7), slice(7, None))]
        return prior.drift(variance).meta_loss(*tasks).sum()

    check_grads(objective, (prior, 0.3, rows), order=1, modes=["rev"], eps=1e-6)


def test_no_rows_teach_nothing(case):
    prior, _, (x, y, _) = case
    assert_same(predict(adapt(prior, x[:0], y[:0]), x), predict(prior, x))


def test_a_long_stream_of_nearly_equal_features_stays_accurate_in_float32():
    rng = np.random.default_rng(0)
    x = (10 + 0.01 * rng.normal(size=(200_000, 4))).astype(np.float32)
    y = (x @ [[1], [-2], [3], [-2]] + 0.1 * rng.normal(size=(len(x), 1))).astype(np.float32)
    parts = x.reshape(-1, 20, 4), y.reshape(-1, 20, 1)
    prior = BayesianLastLayer.prior(4, 1)
    layer, _ = jax.lax.scan(lambda layer, part: (layer.adapt(*part), None), prior, parts)
    x = x.astype(float)
    np.testing.assert_allclose(layer.mean, np.linalg.solve(x.T @ x + np.eye(4), x.T @ y), atol=5e-3)


def test_bad_shapes_and_priors_are_refused():
    with pytest.raises(AssertionError, match="Each row needs"):
        BayesianLastLayer.prior(3, 1).adapt(np.ones((5, 3)), np.ones(5))
    with pytest.raises(mfjax.InputError, match="precision must be finite and above 0"):
        BayesianLastLayer.prior(3, 1, precision=0)
    with pytest.raises(mfjax.InputError, match="variance must be 0 or more"):
        BayesianLastLayer.prior(3, 1).drift(-1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["prior", "adapt", "drift", "predict", "meta_loss"])
def test_each_method_has_an_example_that_runs(name):
    names = {"mfjax": mfjax, "jnp": jax.numpy}
    (example,) = doctest.DocTestFinder().find(getattr(BayesianLastLayer, name), globs=names)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
