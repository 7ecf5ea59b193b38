"""Trackers that keep N histories of q, each with its Kalman filter (the paper's section IV A-C).

A slot weighs N 2^K children and corrects the N that survive: O(N (K^2 M + 2^K K^2)) on an
isotropic system. They differ only in which survive.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...models.blocks import BlockModel
from ...models.support.errors import InputError, require_count
from ..core.gaussian import marginals, receive, report
from ..core.interface import Estimate, Observation, Tracker, bind
from ..core.mixture import (
    Mixture,
    activity_belief,
    chosen_patterns,
    descend,
    expand,
    mixture_marginals,
    start,
)
from ..core.patterns import all_patterns, require_room
from ..core.reducing import keep_best, keep_first
from .discarding import COLLISION, Rule, discarding, needs, pattern_count, screen

# `optimal` keeps at most 2 to this power histories.
_MOST_BITS = 20


def optimal(model: BlockModel, slots: int | None) -> Tracker:
    """The exact posterior: all 2^(K T) histories of `slots` slots."""
    if slots is None:
        raise InputError("optimal grows with every slot. Say how many with slots=.")
    bits = model.devices * slots
    if bits > _MOST_BITS:
        raise InputError(
            f"optimal would keep 2^{bits} histories ({model.devices} devices, {slots} slots), and "
            f"the limit is 2^{_MOST_BITS}. Use fewer slots, or the tracker particle or auto."
        )
    require_room("optimal", model, 2**bits, 2**model.devices)
    return Tracker(bind(start, model, size=2**bits), bind(_keep_all, model, slots=slots), jit=True)


def gnn(model: BlockModel) -> Tracker:
    """Global nearest neighbour: the most probable pattern of each slot."""
    return _best_histories("gnn", model, 1, None)


def mht(model: BlockModel, *, hypotheses: int = 4) -> Tracker:
    """The `hypotheses` most probable histories. Its estimate is the best one's."""
    return _best_histories("mht", model, hypotheses, None)


def gnn_discard(
    model: BlockModel, *, power: float | None = None, threshold: float = COLLISION
) -> Tracker:
    """`gnn` on the slots that seem free of collisions."""
    return _best_histories("gnn-discard", model, 1, discarding(model, power, threshold))


def mht_discard(
    model: BlockModel,
    *,
    hypotheses: int = 4,
    power: float | None = None,
    threshold: float = COLLISION,
) -> Tracker:
    """`mht` on the slots that seem free of collisions."""
    return _best_histories("mht-discard", model, hypotheses, discarding(model, power, threshold))


def _best_histories(name: str, model: BlockModel, hypotheses: int, rule: Rule) -> Tracker:
    size = require_count("hypotheses", hypotheses)
    require_room(name, model, size, pattern_count(model, rule))
    step = bind(_keep_best, model, rule)
    return Tracker(bind(start, model, size=size), step, needs(rule), jit=True)


def _keep_best(
    model: BlockModel, rule: Rule, mixture: Mixture, observation: Observation
) -> tuple[Mixture, Estimate]:
    y, patterns = screen(model, observation, rule)
    children = expand(model, mixture, receive(model, y, mixture.slot), patterns)
    survivors = keep_best(children.log_weights.ravel(), len(mixture.log_weights))
    mixture = descend(mixture, children, survivors)
    best = jax.tree.map(lambda x: x[0], mixture.beliefs)
    decision = chosen_patterns(children, survivors[0])[0]
    q = jnp.where(children.pilot.observed, decision, model.activity)
    return mixture, report(model, *marginals(best), q, children.log_lik)


def _keep_all(
    model: BlockModel, mixture: Mixture, observation: Observation, *, slots: int
) -> tuple[Mixture, Estimate]:
    pilot = receive(model, observation.y, mixture.slot)
    children = expand(model, mixture, pilot, all_patterns(model.devices))
    survivors = keep_first(children.log_weights.ravel(), len(mixture.log_weights))
    mixture = descend(mixture, children, survivors)
    mean, covariances = mixture_marginals(mixture)
    # Compiled code cannot raise, and a truncated posterior must not pass for the exact one.
    mean: Array = jnp.where(mixture.slot <= slots, mean, jnp.nan)
    q_prob = activity_belief(model, children)
    return mixture, report(model, mean, covariances, q_prob, children.log_lik)
