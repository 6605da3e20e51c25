"""Compares five ways to meta-learn a model of your own, on sine waves of unknown size and phase."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import mfjax

body = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh])
head, optimizer = nn.Dense(1), optax.adam(3e-3)
unseen, key = jax.random.split(jax.random.key(0))


def draw_tasks(key, tasks=16, points=10):
    """Returns supports and queries: pairs (x, y), whose first axis is the task."""
    size, phase = jax.random.uniform(key, (2, tasks, 1, 1))
    x = jax.random.uniform(jax.random.fold_in(key, 1), (2, tasks, points, 1), minval=-3, maxval=3)
    return [(part, (1 + 2 * size) * jnp.sin(part + 2 * jnp.pi * phase)) for part in x]


def loss(params, data):
    x, y = data  # One task's.
    return jnp.square(head.apply(params["head"], body.apply(params["body"], x)) - y).mean()


def meta_train(meta_loss, params):
    def step(carry, key):
        gradients = jax.grad(lambda x: meta_loss(x, *draw_tasks(key)).mean())(carry[0])
        updates, state = optimizer.update(gradients, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(key, 300))[0][0]


start = {"body": body.init(key, jnp.zeros(1)), "head": head.init(key, jnp.zeros(32))}
supports, queries = draw_tasks(unseen, tasks=256)
for method in ("maml", "reptile", "implicit", "closed_form"):
    loop = mfjax.meta.InnerLoop(method=method, steps=5, step_size=0.06, inner_params="head")
    meta_loss = jax.jit(functools.partial(mfjax.meta.meta_loss, loss, loop=loop))
    for when, params in (("before", start), ("after", meta_train(meta_loss, start))):
        print(f"{method}, {when} meta-training: {meta_loss(params, supports, queries).mean():.3f}")


def rows(params, data):  # ALPaCA's last layer reads features, and learns its prior and noise too.
    return body.apply(params["body"], data[0]), data[1]


def alpaca_loss(params, supports, queries):
    return params["head"].meta_loss(rows(params, supports), rows(params, queries))


start["head"] = mfjax.meta.BayesianLastLayer.prior(features=32, outputs=1)
for when, params in (("before", start), ("after", meta_train(alpaca_loss, start))):
    beliefs, (x, y) = jax.vmap(params["head"].adapt)(*rows(params, supports)), rows(params, queries)
    print(f"alpaca, {when} meta-training: {jnp.square(x @ beliefs.mean - y).mean():.3f}")
