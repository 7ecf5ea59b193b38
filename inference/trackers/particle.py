"""A Rao-Blackwellised discrete particle filter: `mht`'s loop, with unbiased resampling.

It tends to `optimal` as the particles grow in number, and equals it while every history fits.
exp(sum of `log_lik`) is an unbiased estimate of the evidence.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ...models.blocks import BlockModel
from ...models.support.errors import require_count
from ..core.gaussian import receive, report
from ..core.interface import Estimate, Observation, Tracker, bind
from ..core.mixture import Mixture, activity_belief, descend, expand, mixture_marginals, start
from ..core.patterns import all_patterns, require_room
from ..core.reducing import resample
from .discarding import pattern_count


class Particles(NamedTuple):
    mixture: Mixture
    # The probability with which each particle survived the last resampling.
    survival: Float[Array, " N"]
    collapse: Float[Array, ""]


def particle(model: BlockModel, *, particles: int = 256, seed: int = 0) -> Tracker:
    """`particles` histories of q, resampled with the random stream `seed`."""
    size = require_count("particles", particles)
    require_room("particle", model, size, pattern_count(model, None))
    step = bind(_step, model, require_count("seed", seed, least=0))
    return Tracker(bind(_init, model, size=size), step, jit=True)


def _init(model: BlockModel, h0: Inexact[Array, "K M"], *, size: int) -> Particles:
    return Particles(start(model, h0, size), jnp.ones(size), jnp.zeros(()))


def _step(
    model: BlockModel, seed: int, state: Particles, observation: Observation
) -> tuple[Particles, Estimate]:
    mixture = state.mixture
    pilot = receive(model, observation.y, mixture.slot)
    children = expand(model, mixture, pilot, all_patterns(model.devices))
    weights = jnp.exp(children.log_weights)
    offset = jax.random.uniform(jax.random.fold_in(jax.random.key(seed), mixture.slot))
    indices, log_weights = resample(weights.ravel(), len(weights), offset)
    mixture = descend(mixture, children, (indices, log_weights))
    survival = weights.ravel()[indices] / jnp.maximum(jnp.exp(log_weights), 1e-300)
    # Horvitz and Thompson's variance. It grows by 1 when all rests on one lucky survivor.
    collapse = state.collapse + jnp.sum(weights.sum(axis=1) ** 2 * (1 - state.survival))
    q_prob = activity_belief(model, children)
    estimate = report(model, *mixture_marginals(mixture), q_prob, children.log_lik)
    state = Particles(mixture, jnp.minimum(survival, 1), collapse)
    return state, estimate._replace(collapse=collapse)
