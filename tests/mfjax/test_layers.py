import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.spec import RasterSpec
from mfjax.layers.attention import MultiHeadAttention
from mfjax.layers.bases import legendre
from mfjax.layers.decoders import BasisDecoder, DecoderConfig
from mfjax.layers.recurrent import MaskedLSTM
from mfjax.layers.resnet import ResNet, ResNetConfig
from mfjax.layers.social_grid import Grid

KEY = jax.random.key(0)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("valid", [[0, 0, 1, 1, 1], [1, 0, 1, 0, 1], [1, 1, 1, 0, 0]])
def test_the_masked_lstm_is_a_plain_lstm_on_the_valid_steps(valid):
    valid, inputs = np.array(valid, bool), normal(5, 3)
    hostile = np.where(valid[:, None], inputs, np.nan)
    encoding, variables = MaskedLSTM(4).init_with_output(KEY, hostile, valid)
    plain = nn.RNN(nn.LSTMCell(4)).apply(variables, inputs[None, valid])
    np.testing.assert_allclose(encoding, plain[0, -1], atol=1e-6)
    gradients = jax.grad(lambda v: MaskedLSTM(4).apply(v, hostile, valid).sum())(variables)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_attention_equals_flaxs_with_keys_and_values_spelt_out():
    query, cells = normal(2, 6), normal(2, 7, 5)
    (contexts, weights), variables = MultiHeadAttention(3, 4).init_with_output(KEY, query, cells)
    params = variables["params"]
    queries = np.tensordot(query, params["query"]["kernel"], 1)[:, None]
    keys, values = (np.tensordot(cells, params[name], 1) for name in ("key_kernel", "value_kernel"))
    expected = nn.dot_product_attention(queries, keys, values + params["value_bias"])
    np.testing.assert_allclose(contexts, expected[:, 0], atol=1e-5)
    np.testing.assert_allclose(weights.sum(axis=-1), 1, atol=1e-6)


def test_neighbours_are_summed_into_the_cell_under_them():
    grid = Grid(RasterSpec(ahead_m=30, behind_m=10, left_m=10, right_m=20, resolution_m=1), 10)
    xy_m = np.array([[(25, 5), (21, 1), (-5, -15), (31, 0), (0, 11), (np.nan, np.nan)]])
    encodings = np.array([1, 2, 4, 8, 16, np.nan], np.float32).reshape(1, 6, 1)
    cells = grid.scatter(encodings, xy_m, np.arange(6)[None] < 5)
    assert cells[0, ..., 0].tolist() == [[3, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 4]]
    assert grid.target_cell == (3, 1)


def test_the_legendre_basis_is_orthonormal_and_scipys():
    nodes, weights = scipy.special.roots_legendre(10)
    basis = legendre(nodes, 6)
    np.testing.assert_allclose(basis.T * weights / 2 @ basis, np.eye(7), atol=1e-12)
    np.testing.assert_allclose(basis[:, 4], 3 * scipy.special.eval_legendre(4, nodes))


def test_the_decoder_draws_one_polynomial_through_history_and_future():
    decoder = BasisDecoder(DecoderConfig(degree=3, width=16), NUSCENES.window)
    features = 20 * normal(1, 8, 6)
    forecast, variables = decoder.init_with_output(KEY, features)
    curve_m = np.concatenate([forecast.history_xy_m, forecast.xy_m], axis=2)
    assert curve_m.shape == (1, 8, 17, 2)
    assert (
        np.abs(np.diff(curve_m, 4, axis=2)).max() < 1e-3 < np.abs(np.diff(curve_m, 3, axis=2)).max()
    )
    assert forecast.logits.min() < 0
    assert not np.allclose(decoder.apply(variables, -features).xy_m, -forecast.xy_m, atol=1)


def test_the_default_resnet_is_resnet_50_up_to_its_third_stage():
    image = jnp.zeros((1, 224, 224, 3), jnp.uint8)
    grid, variables = jax.eval_shape(
        lambda: ResNet(ResNetConfig()).init_with_output(KEY, image, False)
    )
    assert grid.shape == (1, 14, 14, 1024)
    # ResNet-50's 25,557,032 parameters, less its fourth stage and its classifier.
    assert (
        sum(x.size for x in jax.tree.leaves(variables["params"]))
        == 25_557_032 - 14_964_736 - 2_049_000
    )
