import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

from input_pipeline.benchmark import NUSCENES
from mfjax.layers.dynamics import bicycle_paths, single_integrator, unicycle

STEP_S = 0.5
SPREAD = np.tile(np.array([[0.01, 0.02], [0.02, 0.25]], np.float32), (4, 1, 1))
CONTROLS = np.array([(0.4, 1.0), (0.0, -2.0), (1e-4, 0.5), (-1.0, 0.0)], np.float32)


@jax.jit
def driven(controls):
    return unicycle(jnp.array(0.3), jnp.array(8.0), controls, SPREAD, STEP_S)


def test_the_unicycle_solves_its_differential_equation_even_without_turning():
    state, expected_m = [0, 0, 0.3, 8.0], []
    for control in CONTROLS:
        slope = lambda _, s, u=control: [s[3] * np.cos(s[2]), s[3] * np.sin(s[2]), *u]  # noqa: E731
        state = scipy.integrate.solve_ivp(slope, (0, STEP_S), state, rtol=1e-9).y[:, -1]
        expected_m.append(state[:2])
    np.testing.assert_allclose(driven(CONTROLS)[0], expected_m, atol=1e-4)


def test_the_unicycles_covariance_is_that_of_its_linearisation():
    slopes = jax.jit(jax.jacfwd(lambda controls: driven(controls)[0]))(CONTROLS)
    expected_m2 = np.einsum("tisa,sab,tjsb->tij", slopes, SPREAD, slopes)
    np.testing.assert_allclose(driven(CONTROLS)[1], expected_m2, rtol=1e-4, atol=1e-6)


def test_a_single_integrators_variance_grows_evenly():
    xy_m, covariance_m2 = single_integrator(np.tile([2.0, -1.0], (4, 1)), SPREAD, STEP_S)
    assert xy_m[-1].tolist() == [4, -2]
    assert covariance_m2[:, 1, 1].tolist() == [1 / 16, 2 / 16, 3 / 16, 4 / 16]


def test_the_bicycle_drives_a_circle_or_stops_for_good():
    controls_mps2 = np.array([(0.0, 2.0), (-4.0, 0.0)])
    circle_m, stop_m = bicycle_paths(np.array([10.0]), controls_mps2, NUSCENES.window)[0]
    turned_rad = NUSCENES.window.future_times_s * 10 / 50  # The radius is 10^2 / 2.
    expected_m = 50 * np.stack([np.sin(turned_rad), 1 - np.cos(turned_rad)], axis=-1)
    np.testing.assert_allclose(circle_m, expected_m, atol=0.01)
    assert np.asarray(stop_m[4:, 0]) == pytest.approx(10**2 / (2 * 4))
