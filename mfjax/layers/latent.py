"""A continuous latent between an encoder and a decoder, as Dsouza (2021, section 5.1) proposes."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfjax.layers.base import Layer
from mfjax.layers.decoders import Features
from mfjax.layers.dense import output_layer


class LatentSamples(Layer):
    """Maps a context to a Gaussian, and gives each mode the context plus a sample of that.

    Training draws the samples. A forecast takes fixed, evenly spread ones, so it can be repeated.
    No weight belongs to a mode, so the same weights give any number of them.
    """

    modes: int
    width: int

    @nn.compact
    def __call__(
        self, features: Features, training: bool
    ) -> tuple[Features, Float[Array, "batch"]]:
        """Returns what the decoder reads, and the divergence from the standard normal."""
        gaussian = output_layer((2, self.width), "gaussian", param_dtype=self.param_dtype)(features)
        mean, log_deviation = jnp.unstack(gaussian, axis=-2)
        noise = jnp.asarray(spread_normals(self.modes, self.width))
        if training:
            shape = (len(features), self.modes, self.width)
            noise = jax.random.normal(self.make_rng("latent"), shape)
        samples = self._cast(mean + jnp.exp(log_deviation) * noise)
        # Beside a wide context, a few numbers would hardly be heard.
        heard = nn.Dense(features.shape[-1], name="samples", **self._dtypes)(samples)
        divergence = (mean**2 + jnp.exp(2 * log_deviation) - 1) / 2 - log_deviation
        return features + heard, divergence.sum(axis=-1).mean(axis=-1)


def spread_normals(count: int, width: int) -> Float[np.ndarray, "count width"]:
    """Returns the start of Sobol's sequence as normal samples. The first is the mean."""
    import scipy.stats  # It is slow to import.

    uniform = scipy.stats.qmc.Sobol(width, scramble=False).fast_forward(1).random(count)
    return scipy.stats.norm.ppf(uniform).astype(np.float32)
