import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mfjax.forecast import Forecast
from mfjax.mode_order import order_modes


def parallel_modes(lefts_m, probabilities):
    xy_m = np.zeros((1, len(lefts_m), 3, 2), np.float32)
    xy_m[..., 1] = np.array(lefts_m)[:, None]
    return Forecast(xy_m, np.log([probabilities]))


def test_expected_error_starts_at_the_median_and_passes_over_near_copies():
    forecast = parallel_modes([0, 0.1, 5, 20], [0.25, 0.2, 0.15, 0.4])
    assert order_modes(forecast, "probability").tolist() == [[3, 0, 1, 2]]
    assert order_modes(forecast, "expected_error").tolist() == [[2, 3, 0, 1]]


@given(st.lists(st.integers(0, 2), min_size=5, max_size=5))
def test_every_mode_is_ranked_once_even_among_identical_ones(lefts_m):
    (order,) = order_modes(parallel_modes(lefts_m, [0.2] * 5), "expected_error").tolist()
    assert sorted(order) == list(range(5))
