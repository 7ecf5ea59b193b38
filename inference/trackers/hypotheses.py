"""Trackers that keep N histories of q, each with its Kalman filter (the paper's section IV A-C).

A slot weighs N 2^K children and corrects the N that survive: O(N (K^2 M + 2^K K^2)) on an
isotropic system. They differ only in which survive.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ...models.blocks import BlockModel
from ...models.support.errors import InputError, require_count
from ..beliefs.gaussian import marginals, report
from ..beliefs.receiving import receive
from ..engine.estimates import estimate_of
from ..engine.histories import NEGLIGIBLE, smooth_mixture
from ..engine.mixture import Mixture, Proposal, advance, start
from ..interface import Estimate, Observation, Tracker, bind
from ..proposals.messages import (
    all_messages,
    as_one_block,
    codebook,
    for_modes,
    has_codebook,
    message_count,
    modes_as_devices,
    of_devices,
)
from ..proposals.patterns import all_states, require_room
from ..reductions.survivors import keep_all, keep_best
from .discarding import COLLISION, Rule, discarding, needs, pattern_count, screen

# `optimal` keeps at most 2 to this power histories.
_MOST_BITS = 20


def optimal(model: BlockModel, slots: int | None, *, coordinated: bool = False) -> Tracker:
    """The exact posterior: every history of `slots` slots, and with a payload, of the messages.

    If `coordinated`, it is told q.
    """
    if slots is None:
        raise InputError("optimal grows with every slot. Say how many with slots=.")
    packets = model.packets is not None
    each = message_count(model, coordinated)
    if (bits := math.log2(each) * slots) > _MOST_BITS:
        jammed = " that may be jammed" * (model.outliers is not None)
        raise InputError(
            f"optimal would keep 2^{math.ceil(bits)} histories ({model.devices} devices, {slots} "
            f"slots{jammed}), and the limit is 2^{_MOST_BITS}. Use fewer slots, or the tracker "
            "particle or auto."
        )
    require_room("optimal", modes_as_devices(model), each**slots, each, parents=each ** (slots - 1))
    init = bind(_start_all, model, size=each**slots)
    step = bind(_keep_all, model, slots=slots, each=each, coordinated=coordinated)
    needs = ("q",) * coordinated + ("payload",) * packets
    return Tracker(init, step, needs, jit=True, smooth=bind(_smooth_all, model, init, step))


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
    y, patterns = screen(model, observation, rule, mixture.slot)
    pilot = receive(model, y, mixture.slot)
    mixture, outcome = advance(model, mixture, pilot, patterns, keep_best)
    best = jax.tree.map(lambda x: x[0], mixture.beliefs)
    q = jnp.where(pilot.observed, mixture.last.state[0], outcome.belief)
    return mixture, report(model, *marginals(best), q, outcome.log_lik)


def _start_all(model: BlockModel, h0: Inexact[Array, "K M"], *, size: int) -> Mixture:
    if not has_codebook(model):
        return start(model, h0, size)
    mixture = start(modes_as_devices(model), for_modes(model, h0), size)
    symbols = codebook(model)[None, :, 0].repeat(size, 0)
    return mixture._replace(last=mixture.last._replace(symbols=symbols))


def _keep_all(
    model: BlockModel, mixture: Mixture, seen: Any, *, slots: int, each: int, coordinated: bool
) -> tuple[Mixture, Estimate]:
    told, size = seen.q if coordinated else None, len(mixture.log_weights)
    propose: Any = all_states(model, told)
    silence, given = propose[:1], model
    if has_codebook(given):
        model, book, seen = as_one_block(given, seen)
        propose = partial(all_messages, given, book, told)
        told = None if told is None else jnp.tile(told, given.modes)
        silence = jnp.hstack([*[silence[:, : given.devices]] * (given.modes - 1), silence])
    pilot = receive(model, seen.y, mixture.slot)

    def all_children(parents: int, propose: Proposal) -> tuple[Mixture, Estimate]:
        # Live hypotheses come first, so the children of the first few fill the mixture exactly.
        first = jax.tree.map(lambda x: x[:parents] if x.ndim else x, mixture)
        kept, outcome = advance(model, first, pilot, propose, keep_all, told)
        # Compiled code cannot raise, and a truncated posterior must not pass for the exact one.
        truncated = pilot.observed & (kept.slot > slots)
        kept = kept._replace(log_weights=jnp.where(truncated, jnp.nan, kept.log_weights))
        return kept, of_devices(given, estimate_of(model, kept, outcome))

    return jax.lax.cond(
        pilot.observed,
        lambda: all_children(size // each, propose),
        lambda: all_children(size, silence),
    )


def _smooth_all(
    model: BlockModel, init: Any, step: Any, h0: Inexact[Array, "K M"], seen: Any
) -> Estimate:
    if not has_codebook(model):
        return smooth_mixture(model, init, step, NEGLIGIBLE, False, h0, seen)
    modes, _, whole = as_one_block(model, seen)
    found = smooth_mixture(
        modes, init, step, NEGLIGIBLE, False, for_modes(model, h0), seen, whole.y
    )
    return of_devices(model, found, axis=1)
