"""The objective of Trajectron++, whose modes are the values of a discrete latent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.features.batch import Future
from mfjax.losses.errors import gaussian_step_errors, mean_over_steps

_MOST_LOG_DENSITY = 6.0


def negative_elbo(
    xy_m: Float[Array, "batch modes steps 2"],
    covariance_m2: Float[Array, "batch modes steps 2 2"],
    logits: Float[Array, "batch modes"],
    future: Future,
) -> Float[Array, "batch"]:
    """Returns -mean_t min(6, ln sum_z q(z) N(truth_t | z)) + KL(q, p), for the prior p.

    Every value z is decoded, so Bayes' rule gives the posterior q, and no network need read the
    future. The steps' errors go together, so their mean counts as one observation.
    """
    errors = gaussian_step_errors(xy_m, covariance_m2, future.xy_m, future.valid)
    prior = jax.nn.log_softmax(logits)
    posterior = jax.nn.log_softmax(prior - mean_over_steps(errors, future.valid))
    posterior = jax.lax.stop_gradient(posterior)
    density = jax.nn.logsumexp(posterior[..., None] - errors, axis=1, keepdims=True)
    fit = mean_over_steps(jnp.minimum(density, _MOST_LOG_DENSITY), future.valid)[:, 0]
    return (jnp.exp(posterior) * (posterior - prior)).sum(axis=-1) - fit


def mutual_information(logits: Float[Array, "batch modes"]) -> Float[Array, "batch"]:
    """Returns KL(p, the batch's mean p). Its mean is the information that inputs give about z."""
    prior = jax.nn.log_softmax(logits)
    marginal = jax.nn.logsumexp(prior, axis=0) - jnp.log(len(prior))
    return (jnp.exp(prior) * (prior - marginal)).sum(axis=-1)
