"""A Bayesian last layer in closed form: ALPaCA (Harrison et al., 2018)."""

from collections.abc import Sequence
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from input_pipeline.errors import InputError


class BayesianLastLayer(struct.PyTreeNode):
    """A Gaussian belief about W, where targets = features @ W + noise, for any model's features.

    It is a pytree of fixed size. Training it and the features on `meta_loss` is ALPaCA, and any
    optimiser may change its arrays. For a bias, add a feature that is always 1. All outputs share
    a row's weight; where they should not, `jax.vmap` over a layer for each.

    Attributes:
        mean: Of W.
        precision_root: R, of which the lower triangle is read. A column of W has the covariance
            (R R')^-1 times its output's noise variance. R stays accurate in float32 over a long
            stream, where the precision or the covariance would not.
        log_noise_variance: Of each output.

    Examples:
        >>> prior = mfjax.meta.BayesianLastLayer.prior(features=1, outputs=1)
        >>> layer = prior.adapt(jnp.ones((3, 1)), jnp.full((3, 1), 8.0))
        >>> [round(x.item(), 3) for x in layer.predict(jnp.ones(1))]
        [6.0, 1.25]
    """

    mean: Float[Array, "features outputs"]
    precision_root: Float[Array, "features features"]
    log_noise_variance: Float[Array, "outputs"]

    @classmethod
    def prior(
        cls, features: int, outputs: int, *, precision: float = 1.0, noise_variance: float = 1.0
    ) -> Self:
        """Returns a belief that W is 0, as firm as `precision` rows of each feature would make it.

        Examples:
            >>> mfjax.meta.BayesianLastLayer.prior(16, 2, precision=10.0).mean.shape
            (16, 2)
        """
        for name, value in {"precision": precision, "noise_variance": noise_variance}.items():
            if not isinstance(value, jax.core.Tracer) and not 0 < value < jnp.inf:
                raise InputError(f"{name} must be finite and above 0, not {value}.")
        return cls(
            mean=jnp.zeros((features, outputs)),
            precision_root=jnp.sqrt(precision) * jnp.eye(features),
            log_noise_variance=jnp.log(noise_variance) + jnp.zeros(outputs),
        )

    def adapt(
        self,
        features: Float[Array, "rows features"],
        targets: Float[Array, "rows outputs"],
        weights: Float[Array, "rows"] | None = None,
    ) -> Self:
        """Returns the posterior. Rows may come all at once or in parts, with the same result.

        The cost does not depend on how many came before.

        Args:
            weights: How many times each row counts, or a mask. A row of weight 0 may hold NaN.

        Examples:
            >>> prior = mfjax.meta.BayesianLastLayer.prior(1, 1)
            >>> targets, valid = jnp.array([[8.0], [jnp.nan]]), jnp.array([True, False])
            >>> round(prior.adapt(jnp.ones((2, 1)), targets, valid).mean.item(), 3)
            4.0
        """
        features, targets, weights = self._counted(features, targets, weights)
        scale = _safe_sqrt(weights)[:, None]
        with jax.default_matmul_precision("highest"):
            q, r = _qr(jnp.concatenate([jnp.tril(self.precision_root).T, scale * features]))
            surprise = scale * (targets - features @ self.mean)
            change = solve_triangular(r, q[len(r) :].T @ surprise)
        return self.replace(mean=self.mean + change, precision_root=r.T)

    def drift(self, variance: ArrayLike) -> Self:
        """Returns the belief after a step of a random walk in W, so that older rows count for less.

        Between calls of `adapt`, this makes the Kalman filter of Ivanovic et al. (2023).

        Args:
            variance: Of each weight's step, in units of the noise variance: one number, or one
                for each feature. To learn it, learn its logarithm.

        Examples:
            >>> layer = mfjax.meta.BayesianLastLayer.prior(1, 1).drift(0.5)
            >>> round(layer.predict(jnp.ones(1))[1].item(), 3)
            2.5
        """
        if not isinstance(variance, jax.core.Tracer) and not np.all(np.asarray(variance) >= 0):
            raise InputError(f"variance must be 0 or more, not {variance}.")
        root, size = jnp.tril(self.precision_root).T, len(self.mean)
        spread = _safe_sqrt(jnp.broadcast_to(jnp.asarray(variance, root.dtype), (size,)))
        # The root of the joint precision of the step and the new W. The QR integrates the step out.
        step = jnp.eye(size, 2 * size, dtype=root.dtype)
        with jax.default_matmul_precision("highest"):
            _, r = _qr(jnp.block([[step], [-root * spread, root]]))
        return self.replace(precision_root=r[size:, size:].T)

    def predict(
        self, features: Float[Array, "*rows features"]
    ) -> tuple[Float[Array, "*rows outputs"], Float[Array, "*rows outputs"]]:
        """Returns the mean and the variance of each target, the noise included.

        Examples:
            >>> mean, variance = mfjax.meta.BayesianLastLayer.prior(3, 2).predict(jnp.ones(3))
            >>> mean.tolist(), variance.tolist()
            ([0.0, 0.0], [4.0, 4.0])
        """
        chex.assert_shape(features, (..., len(self.mean)))
        rows = jnp.asarray(features, jnp.result_type(self.mean)).reshape(-1, len(self.mean))
        with jax.default_matmul_precision("highest"):
            whitened = solve_triangular(jnp.tril(self.precision_root), rows.T, lower=True)
            mean = features @ self.mean
        doubt = jnp.square(whitened).sum(axis=0).reshape(*features.shape[:-1], 1)
        return mean, (1 + doubt) * jnp.exp(self.log_noise_variance)

    def meta_loss(
        self, supports: Sequence[Array], queries: Sequence[Array]
    ) -> Float[Array, "tasks"]:
        """Returns each task's negative log-likelihood of its queries, given its support.

        It is summed over outputs and averaged over rows by weight. A task with no query scores 0.
        To train for supports of every size, mask a random number of their rows.

        Args:
            supports: The arguments of `adapt`, with the tasks as a first axis, as `queries` is.

        Examples:
            >>> tasks = jnp.ones((4, 10, 3)), jnp.ones((4, 10, 2))
            >>> mfjax.meta.BayesianLastLayer.prior(3, 2).meta_loss(tasks, tasks).shape
            (4,)
        """
        arrays = jax.tree.leaves((supports, queries))
        chex.assert_equal_shape_prefix(arrays, 1, custom_message="The first axis is the task.")

        def of_task(support: Sequence[Array], query: Sequence[Array]) -> Array:
            features, targets, weights = self._counted(*query)
            mean, variance = self.adapt(*support).predict(features)
            each = -norm.logpdf(targets, mean, jnp.sqrt(variance)).sum(axis=-1)
            return (weights * each).sum() / jnp.where(weights.any(), weights.sum(), 1)

        return jax.vmap(of_task)(supports, queries)

    def _counted(
        self, features: Array, targets: Array, weights: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Returns the rows in the layer's own type, with zeros in those that do not count."""
        (width, outputs), rows, dtype = self.mean.shape, len(features), jnp.result_type(self.mean)
        weights = jnp.ones(rows, dtype) if weights is None else jnp.asarray(weights, dtype)
        chex.assert_shape(
            [features, targets, weights],
            [(rows, width), (rows, outputs), (rows,)],
            custom_message="Each row needs all its features, all its targets and one weight.",
        )
        counts = weights > 0
        features, targets = (jnp.where(counts[:, None], x, 0) for x in (features, targets))
        return features.astype(dtype), targets.astype(dtype), jnp.where(counts, weights, 0)


def _qr(matrix: Array) -> tuple[Array, Array]:
    """With a positive diagonal, so that one belief has one root."""
    q, r = jnp.linalg.qr(matrix)
    signs = jnp.where(jnp.diagonal(r) < 0, -1, 1)
    return q * signs, r * signs[:, None]


def _safe_sqrt(x: Array) -> Array:
    """Its slope at 0 is 0, and not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
