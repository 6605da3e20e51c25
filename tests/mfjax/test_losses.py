import jax
import numpy as np
import pytest

from input_pipeline.features.batch import Future, History
from mfjax.forecast import Forecast
from mfjax.losses import LossConfig, losses

VALID = np.array([[True, True, False]])
TRUTH_M = np.array([[(1, 0), (2, 0), (np.nan, np.nan)]], np.float32)


def terms(offsets_m, probabilities, config, valid=VALID):
    """Each mode is the truth moved by its offset, in the history as in the future."""
    xy_m = np.nan_to_num(TRUTH_M)[:, None] + offsets_m[None, :, None]
    forecast = Forecast(xy_m, np.log([probabilities]), history_xy_m=xy_m)
    history = History(TRUTH_M, None, VALID, None, None, None, None)
    result = losses(forecast, history, Future(TRUTH_M, valid), config)
    return {name: value[0] for name, value in result.items()}


def test_the_terms_match_hand_values():
    config = LossConfig(classification=2, history=0.5)
    result = terms(np.array([(3.0, 4), (0, 2), (1, 0)]), [0.6, 0.3, 0.1], config)
    expected = {"regression": 1, "classification": np.log(10), "history": 10}
    assert result == pytest.approx({**expected, "loss": 1 + 2 * np.log(10) + 5})


def test_the_distance_error_is_in_metres():
    result = terms(np.array([(3.0, 4)]), [1.0], LossConfig(error="distance"))
    assert result["regression"] == pytest.approx(5, abs=0.05)


def test_only_the_winner_is_pulled_towards_the_future():
    gradient = jax.grad(lambda offsets: terms(offsets, [0.9, 0.1], LossConfig(history=0))["loss"])
    assert gradient(np.array([(3.0, 4), (0, 2)])).tolist() == [[0, 0], [0, 4]]


def test_an_example_without_a_future_teaches_nothing():
    config = LossConfig(history=0)
    assert terms(np.array([(3.0, 4), (0, 2)]), [0.9, 0.1], config, valid=VALID & False)["loss"] == 0


@pytest.mark.parametrize("error", ["squared", "distance"])
def test_a_perfect_forecast_has_finite_derivatives(error):
    def loss(offsets_m):
        return terms(offsets_m, [0.5, 0.5], LossConfig(error=error))["loss"]

    assert np.isfinite(jax.grad(loss)(np.zeros((2, 2)))).all()
    assert np.isfinite(jax.hessian(loss)(np.zeros((2, 2)))).all()
