"""Encoders of agents' histories."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from input_pipeline.features.batch import History

# Typical sizes in town traffic. Constants, so that no input depends on a data set's statistics.
_POSITION_SCALE_M = 10.0
_KINEMATICS_SCALES = np.array([5.0, 1.5, 0.15], np.float32)

_Carry = tuple[Array, Array]


class MaskedLSTM(nn.Module):
    """Returns an LSTM's last hidden state, passing over masked steps wherever they are."""

    width: int

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "*batch steps features"], valid: Bool[Array, "*batch steps"]
    ) -> Float[Array, "*batch width"]:
        def step(cell: nn.Module, carry: _Carry, x: Array, is_valid: Array) -> tuple[_Carry, None]:
            updated, _ = cell(carry, jnp.where(is_valid, x, 0.0))
            return jax.tree.map(
                lambda new, old: jnp.where(is_valid, new, old), updated, carry
            ), None

        scan = nn.scan(step, variable_broadcast="params", split_rngs={"params": False})
        zeros = jnp.zeros((*inputs.shape[:-2], self.width), inputs.dtype)
        by_step = (jnp.moveaxis(array, -2, 0) for array in (inputs, valid[..., None]))
        (_, hidden), _ = scan(
            nn.OptimizedLSTMCell(self.width, name="cell"), (zeros, zeros), *by_step
        )
        return hidden


def state_features(history: History) -> Float[Array, "*agents steps features"]:
    """Returns position, heading, speed, acceleration and yaw rate near unit scale, with flags."""
    features = [
        history.xy_m / _POSITION_SCALE_M,
        jnp.stack([jnp.cos(history.heading_rad), jnp.sin(history.heading_rad)], axis=-1),
        jnp.where(history.kinematics_valid, history.kinematics / _KINEMATICS_SCALES, 0.0),
        history.kinematics_valid,
    ]
    return jnp.concatenate(features, axis=-1)
