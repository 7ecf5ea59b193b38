"""A weighted set of Gaussian hypotheses, and the loop on it: expand, weigh, reduce."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Inexact, Int

from ...models.blocks import BlockModel
from .gaussian import Gaussian, Pilot, acquire, adjoint, correct, marginals, predict, product
from .patterns import log_prior, silent_unless
from .reducing import Survivors
from .weighing import forecast, log_likelihoods


class Mixture(NamedTuple):
    """N hypotheses: `beliefs` has a leading axis N, and the weights sum to 1."""

    beliefs: Gaussian
    log_weights: Float[Array, " N"]
    slot: Int[Array, ""]


class Children(NamedTuple):
    """Every hypothesis continued by H patterns. The weights sum to 1."""

    predicted: Gaussian
    pilot: Pilot
    patterns: Float[Array, "#N H K"]
    log_weights: Float[Array, "N H"]
    log_lik: Float[Array, ""]


def start(model: BlockModel, h0: Inexact[Array, "K M"], size: int) -> Mixture:
    """One live hypothesis: equal copies would have equal children, and never differ."""
    beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), acquire(model, h0))
    return Mixture(beliefs, jnp.where(jnp.arange(size) == 0, 0.0, -jnp.inf), jnp.array(0))


def predict_all(model: BlockModel, mixture: Mixture) -> Gaussian:
    return jax.vmap(lambda belief: predict(model, belief, mixture.slot))(mixture.beliefs)


def expand(
    model: BlockModel, mixture: Mixture, pilot: Pilot, patterns: Float[Array, "H K"]
) -> Children:
    """Predict each hypothesis, and weigh each pattern under it."""
    predicted = predict_all(model, mixture)
    fits = jax.vmap(lambda belief: log_likelihoods(forecast(belief, pilot), patterns))(predicted)
    scores = fits + log_prior(model.activity, patterns)
    return weigh(mixture, predicted, pilot, patterns[None], scores)


def weigh(
    mixture: Mixture,
    predicted: Gaussian,
    pilot: Pilot,
    patterns: Float[Array, "#N H K"],
    scores: Float[Array, "N H"],
) -> Children:
    """Children from `scores`, each log p(q) p(y | q) under its parent."""
    joint = mixture.log_weights[:, None] + silent_unless(pilot.observed, scores)
    total = logsumexp(joint)
    return Children(predicted, pilot, patterns, joint - total, jnp.where(pilot.observed, total, 0))


def chosen_patterns(children: Children, indices: Int[Array, " N"]) -> Float[Array, "N K"]:
    return children.patterns.reshape(-1, children.patterns.shape[-1])[
        indices % (children.patterns.shape[0] * children.patterns.shape[1])
    ]


def descend(mixture: Mixture, children: Children, survivors: Survivors) -> Mixture:
    """Correct the surviving children only."""
    indices, log_weights = survivors
    parents = children.predicted
    if len(mixture.log_weights) > 1:
        lineage = indices // children.log_weights.shape[1]
        parents = jax.tree.map(lambda x: x.at[lineage].get(mode="promise_in_bounds"), parents)
    beliefs, _ = jax.vmap(correct, (0, None, 0))(
        parents, children.pilot, chosen_patterns(children, indices)
    )
    return Mixture(beliefs, log_weights - logsumexp(log_weights), mixture.slot + 1)


def activity_belief(model: BlockModel, children: Children) -> Float[Array, " K"]:
    """p(q[k] = 1 given the pilots so far)."""
    weights = jnp.exp(children.log_weights)
    if len(children.patterns) == 1:
        weights = weights.sum(axis=0, keepdims=True)
    belief = jnp.einsum("nh,nhk->k", weights, children.patterns)
    return jnp.where(children.pilot.observed, jnp.clip(belief, 0, 1), model.activity)


def pool(
    weights: Float[Array, " N"],
    means: Inexact[Array, "N G K d m"],
    covariances: Inexact[Array, "N G K d d"],
) -> tuple[Inexact[Array, "G K d m"], Inexact[Array, "G K d d"]]:
    """A mixture's marginals. The spread of the means is projected, which keeps its trace."""
    mean = jnp.tensordot(weights, means, axes=1)
    apart = means - mean
    if apart.shape[-2] == 1:
        spread = (apart * apart.conj()).mean(axis=-1, keepdims=True)
    else:
        spread = product(apart, adjoint(apart))
    return mean, jnp.tensordot(weights, covariances + spread, axes=1)


def mixture_marginals(mixture: Mixture) -> tuple[Array, Array]:
    return pool(jnp.exp(mixture.log_weights), *jax.vmap(marginals)(mixture.beliefs))
