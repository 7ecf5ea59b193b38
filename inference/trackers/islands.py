"""Independent small particle filters, averaged, and shrunk to `lmmse` where they differ.

One particle filter soon descends from a single history, so it commits to one labelling of the
devices and cannot know when that is wrong. Islands that do not share particles each commit on
their own, like draws from the posterior. Their mean is near the posterior mean, and their
disagreement measures what the pilots leave open. Only as many of them run as lower the error:
few where they agree, and few where they know no more than `lmmse`.

Islands are weighed by their tempered evidence, and one that falls far behind is replaced by a copy
of the best. At effort 1, each has 32 particles, or 8 where senders are clear. Above 9 devices,
patterns come from Gibbs sweeps, with the five most doubtful devices enumerated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ...models.blocks import BlockModel
from ...models.system import System
from ..beliefs.gaussian import energy, marginals, report
from ..beliefs.receiving import Pilot, receive
from ..beliefs.residuals import Residual, diagnosed
from ..engine.estimates import drawn, pool, summarise
from ..engine.histories import smooth_histories, smoothed_estimates, trace_back
from ..engine.mixture import Mixture, Proposal, advance, start
from ..interface import Estimate, Observation, Tracker, bind
from ..proposals.flips import ENUMERATED, likely_patterns
from ..proposals.patterns import all_states, require_room, state_size
from ..reductions.survivors import resample
from . import linear

# Up to this many devices, enumeration costs no more than a search.
_MOST_ENUMERATED = 9
# At effort 1: the particles' most work in a slot, in multiply-adds, and the range of their number.
_BUDGET = 2.5e7
_FEWEST, _MOST = 16, 512
# At effort 1, the particles that an island needs where the senders are clear.
_IF_CLEAR = 8
# Islands run in groups of this much work, beside which a group's fixed cost is small.
_GROUP_WORK = 2e6
# At effort 1, a further group runs if it takes this share off the error.
_WORTHWHILE = 1e-3
# The islands' disagreement is averaged over about this many slots.
_MEMORY = 5
# An island's evidence is noisy, and at full strength would soon leave one island standing.
_TEMPERING = 0.1
# An island this far behind the best, in tempered log weight, has lost the track.
_LOST = 3.0
# Within its island, a history of less weight is not worth a pass of the smoother.
_NEGLIGIBLE = 1e-4


class Doubt(NamedTuple):
    """Squared distances for each device: among the islands, and from their mean to `lmmse`'s."""

    spread: Float[Array, " K"]
    # The part of the gap that is not sampling noise.
    signal: Float[Array, " K"]


class Islands(NamedTuple):
    """`mixtures` has a leading axis of I islands. The first ones run, and the rest weigh zero."""

    mixtures: Mixture
    log_weights: Float[Array, " I"]
    doubt: Doubt
    fallback: linear.Linear


class Reports(NamedTuple):
    """What each island makes of a slot."""

    means: Inexact[Array, "I G K d m"]
    covariances: Inexact[Array, "I G K d d"]
    beliefs: Float[Array, "I S"]
    jammed: Float[Array, " I"]
    fits: Float[Array, " I"]
    residuals: Residual


def islands(
    model: BlockModel, system: System, effort: float, seed: int, clear: bool = False
) -> Tracker:
    """`clear` says that the pilots seldom leave more than a few histories in doubt."""
    # The work of its cheapest structure, so that forcing another changes no result.
    work = _work(system.blocks)
    total = effort * min(max(_BUDGET / work, _FEWEST), _MOST)
    count = max(round(math.sqrt(total / 2)), 2)
    particles = max(round(total / count), 1)
    groups = max(count // max(math.ceil(_GROUP_WORK / (work * particles)), 2), 1)
    group = round(count / groups)
    if clear and groups > 1:
        particles = min(particles, math.ceil(_IF_CLEAR * math.sqrt(effort)))
    require_room("auto", model, groups * group * particles, _pattern_count(model))
    init = bind(_init, model, count=groups * group, group=group, particles=particles)
    step = bind(_step, model, seed, _WORTHWHILE / effort**2, group=group)
    return Tracker(init, step, jit=True, smooth=bind(_smooth, model, init, step))


def _pattern_count(model: BlockModel) -> int:
    bits = state_size(model)
    return 2**bits if bits <= _MOST_ENUMERATED else 2**ENUMERATED + 3 * bits


def _work(model: BlockModel) -> float:
    """Roughly what one particle costs in a slot, in multiply-adds."""
    blocks, rows, columns = model.layout
    K, size = model.devices, model.devices * model.lags * rows
    filtering = size * (size + columns) * (10 + rows) + K**2 * rows * columns
    weighing = _pattern_count(model) * (200 + (K * rows) ** 2 + rows**3)
    if model.pilots is not None:
        weighing += _pattern_count(model) * len(model.pilots) * K * rows * (K * rows + columns) * 10
    return blocks * (filtering * (3 if model.complex_valued else 1) + weighing)


def _init(
    model: BlockModel, h0: Inexact[Array, "K M"], *, count: int, group: int, particles: int
) -> Islands:
    mixtures = jax.vmap(lambda: start(model, h0, particles), axis_size=count)()
    log_weights = jnp.where(jnp.arange(count) < group, -jnp.log(float(group)), -jnp.inf)
    doubt = Doubt(jnp.zeros(model.devices), jnp.zeros(model.devices))
    return Islands(mixtures, log_weights.astype(float), doubt, linear.init(model, h0))


def _step(
    model: BlockModel,
    seed: int,
    worthwhile: float,
    state: Islands,
    observation: Observation,
    *,
    group: int,
) -> tuple[Islands, Estimate]:
    slot, running = state.fallback.slot, jnp.sum(state.log_weights > -jnp.inf)
    pilot = receive(model, observation.y, slot)
    key = jax.random.fold_in(jax.random.key(seed), slot)
    mixtures, said = _advance(model, state.mixtures, slot, pilot, key, running // group, group)
    log_weights = jax.nn.log_softmax(state.log_weights + _TEMPERING * said.fits)
    weights = jnp.exp(log_weights)
    # Even with q in doubt, the islands know a jammed slot, and the fallback then passes it over.
    fallback, _ = linear.advance(model, state.fallback, observation.y, weights @ said.jammed)
    safe, _ = linear.channels_of(model, marginals(fallback.belief))
    mean, covariances, doubt = _blend(weights, said.means, said.covariances, safe, state.doubt)
    log_lik = jnp.where(pilot.observed, jax.nn.logsumexp(state.log_weights + said.fits), 0)
    estimate = report(model, mean, covariances, jnp.clip(weights @ said.beliefs, 0, 1), log_lik)
    estimate = diagnosed(model, estimate, drawn(said.residuals, weights, 3 * slot))

    counts = jnp.arange(group, len(weights) + 1, group)
    assert estimate.h_mse is not None
    price = worthwhile * estimate.h_mse.sum() * counts / group
    wanted = counts[jnp.argmin(_sampling_error(doubt, counts) + price)]
    mixtures, log_weights = _regroup(mixtures, log_weights, jnp.maximum(wanted, running - group))
    return Islands(mixtures, log_weights, doubt, fallback), estimate


def _advance(
    model: BlockModel,
    mixtures: Mixture,
    slot: Int[Array, ""],
    pilot: Pilot,
    key: Array,
    groups: Int[Array, ""],
    group: int,
) -> tuple[Mixture, Reports]:
    """One slot of the first `groups` groups, in place. The other islands report zeros."""
    count = len(mixtures.log_weights)
    offsets = jax.random.uniform(key, (count,))

    def one_island(mixture: Mixture, index: Array) -> tuple[Mixture, Reports]:
        propose = _proposal(model, jax.random.fold_in(key, count + index), len(mixture.log_weights))
        reduce = partial(resample, offsets[index])
        kept, outcome = advance(model, mixture._replace(slot=slot), pilot, propose, reduce)
        moments, belief = summarise(model, kept, outcome)
        residual = drawn(outcome.residuals, jnp.exp(kept.log_weights), slot)
        return kept, Reports(*moments, belief, outcome.belief[-1], outcome.log_lik, residual)

    # One trace then serves both for the shapes and for the loop.
    some_islands = jax.jit(jax.vmap(one_island))

    def one_group(number: Array, all_islands: tuple[Mixture, Reports]) -> tuple[Mixture, Reports]:
        first = number * group
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, group), all_islands[0])
        new = some_islands(own, first + jnp.arange(group))
        return jax.tree.map(
            lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, first, 0), all_islands, new
        )

    if group == count:
        return some_islands(mixtures, jnp.arange(count))
    first = jax.tree.map(lambda x: x[:group], mixtures)
    shapes = jax.eval_shape(some_islands, first, jnp.arange(group))[1]
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return jax.lax.fori_loop(0, groups, one_group, (mixtures, blank))


def _proposal(model: BlockModel, key: Array, particles: int) -> Proposal:
    if state_size(model) <= _MOST_ENUMERATED:
        return all_states(model)
    keys = jax.random.split(key, particles)
    return lambda view, prior, index: likely_patterns(view, prior, keys[index])


def _smooth(
    model: BlockModel,
    init: Callable[..., Any],
    step: Callable[..., Any],
    h0: Inexact[Array, "K M"],
    observations: Observation,
) -> Estimate:
    """Smooth each island's histories and the fallback, and blend them as the filter does."""
    state, filtered, histories = trace_back(init(h0), step, observations)
    weights = jnp.exp(state.log_weights)
    (means, covariances), beliefs = jax.lax.map(
        lambda island: smooth_histories(
            model, h0, observations.y, island[0], island[1], _NEGLIGIBLE
        ),
        (histories, jnp.exp(state.mixtures.log_weights) * (weights[:, None] > 0)),
    )
    (safe, _), *_ = linear.smooth_channels(model, h0, observations.y, filtered.outlier_prob)
    *moments, _ = jax.vmap(_blend, (None, 1, 1, 0))(weights, means, covariances, safe)
    belief = jnp.clip(jnp.tensordot(weights, beliefs, axes=1), 0, 1)
    return smoothed_estimates(model, (moments[0], moments[1]), belief, filtered)


def _blend(
    weights: Float[Array, " I"],
    means: Inexact[Array, "I G K d m"],
    covariances: Inexact[Array, "I G K d d"],
    fallback: Inexact[Array, "G K d m"],
    before: Doubt | None = None,
) -> tuple[Inexact[Array, "G K d m"], Inexact[Array, "G K d d"], Doubt]:
    """Shrink each device's mean to the fallback, by the share of their gap that is sampling noise.

    The covariance adds to the islands' own their spread, and the noise that shrinking leaves.
    """
    mean, spread = pool(weights, means, jnp.zeros_like(covariances))
    overlap = weights @ weights
    spread = spread / jnp.maximum(1 - overlap, 1e-3)
    apart = mean.shape[-1] * jnp.trace(spread, axis1=-2, axis2=-1).real.sum(axis=0)
    doubt = Doubt(apart, energy(mean - fallback).sum(axis=(0, 2, 3)) - overlap * apart)
    if before is not None:
        doubt = Doubt(
            *(old + (new - old) / _MEMORY for old, new in zip(before, doubt, strict=True))
        )
    trust = _trust(doubt.signal, overlap * doubt.spread)[:, None, None]
    within = jnp.tensordot(weights, covariances, axes=1)
    return fallback + trust * (mean - fallback), within + (1 + trust * overlap) * spread, doubt


def _trust(signal: Array, noise: Array) -> Array:
    return jnp.where(signal > 0, signal / (signal + noise), 0)


def _sampling_error(doubt: Doubt, counts: Int[Array, " n"]) -> Float[Array, " n"]:
    """The squared error that sampling would leave after shrinking, with each number of islands."""
    noise = doubt.spread.sum() / counts
    return _trust(doubt.signal.sum(), noise) * noise


def _regroup(
    mixtures: Mixture, log_weights: Float[Array, " I"], wanted: Int[Array, ""]
) -> tuple[Mixture, Float[Array, " I"]]:
    """Split the best island or drop the worst, until `wanted` run and none has lost the track."""

    def standing(log_weights: Array) -> tuple[Array, Array, Array]:
        runs = log_weights > -jnp.inf
        return runs.sum(), jnp.argmax(log_weights), jnp.argmin(jnp.where(runs, log_weights, 1))

    def unsettled(carry: tuple[Mixture, Array]) -> Array:
        running, best, worst = standing(carry[1])
        return (running != wanted) | (carry[1][best] - carry[1][worst] > _LOST)

    def move(carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        mixtures, log_weights = carry
        running, best, worst = standing(log_weights)
        dropping = running > wanted
        source = jnp.where(dropping, running - 1, best)
        target = jnp.where(running < wanted, running, worst)
        halved = log_weights[best] - math.log(2)
        log_weights = log_weights.at[target].set(jnp.where(dropping, log_weights[source], halved))
        log_weights = log_weights.at[source].set(jnp.where(dropping, -jnp.inf, halved))
        return jax.tree.map(lambda x: x.at[target].set(x[source]), mixtures), log_weights

    mixtures, log_weights = jax.lax.while_loop(
        lambda carry: unsettled(carry) & ~jnp.isnan(carry[1]).any(), move, (mixtures, log_weights)
    )
    return mixtures, jax.nn.log_softmax(log_weights)
