"""`auto`: independent small particle filters, averaged, and shrunk to `lmmse` where they differ.

One particle filter soon descends from a single history, so it commits to one labelling of the
devices and cannot know when that is wrong. Islands that do not share particles each commit on
their own, like draws from the posterior. Their mean is near the posterior mean, and their
disagreement measures what the pilots leave open. Phase noise, cold starts and `adapt` go to the
package `search` instead. See docs/auto.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...models.blocks import BlockModel
from ...models.support.errors import InputError, require_count
from ...models.system import System
from ..core.gaussian import energy, marginals, report
from ..core.interface import Estimate, Observation, Tracker, bind
from ..core.mixture import (
    Children,
    Mixture,
    descend,
    expand,
    mixture_marginals,
    pool,
    predict_all,
    start,
    state_belief,
    weigh,
)
from ..core.patterns import all_states, refuse_phase_noise, require_room, state_chances, state_size
from ..core.receiving import Pilot, receive
from ..core.reducing import resample
from ..core.searching import ENUMERATED, likely_patterns
from ..core.weighing import forecast
from ..learning.modes.online import adapting
from ..smoothing.histories import smooth_histories, trace_back
from . import linear
from .particle import particle
from .search.histories import make_search
from .search.tracker import searching, senders_stand_out, starts_cold

# Up to this many devices, enumeration costs no more than a search.
_MOST_ENUMERATED = 9
# At effort 1: the particles' work in a slot, in multiply-adds, and the range of their number.
_BUDGET = 2.5e7
_FEWEST, _MOST = 16, 512
# An island's evidence is noisy, and at full strength would soon leave one island standing.
_TEMPERING = 0.1
# An island this far behind the best, in tempered log weight, has lost the track.
_LOST = 3.0
# Told q, only the jammed slots are in doubt, and a few histories of those are enough.
_TOLD_PARTICLES = 8
# Within its island, a history of less weight is not worth a pass of the smoother.
_NEGLIGIBLE = 1e-4


class Islands(NamedTuple):
    """`mixtures` has a leading axis of I islands."""

    mixtures: Mixture
    log_weights: Float[Array, " I"]
    fallback: linear.Linear


def auto(
    model: BlockModel,
    system: System,
    *,
    effort: float = 1.0,
    seed: int = 0,
    coordinated: bool = False,
    adapt: bool = False,
    search: bool | None = None,
    up_to_phase: bool | None = None,
) -> Tracker:
    """Time and memory grow in proportion to `effort`. `seed` picks the random stream.

    Args:
        coordinated: read q.
        adapt: go on learning the system.
        search: search histories in place of sampling them. By default it does under phase noise,
            and where a sharp per-mode system starts cold or adapts.
        up_to_phase: under phase noise, give each channel at its likeliest phase and the error that
            is left then, in place of the posterior mean. That is the default with `adapt`, and
            where a phase is fresh in every slot, which makes a silent device's mean zero.
    """
    if not 0 < effort < math.inf:
        raise InputError(f"effort must be positive, not {effort}. The default is 1.")
    require_count("seed", seed, least=0)
    drifts = model.phase_noise is not None
    if model.pilots is not None and (drifts or adapt or search):
        raise InputError(
            "In a cell whose pilots overlap, auto takes neither phase noise nor adapt. Track the "
            "devices of each pilot by themselves, or leave those out."
        )
    if search is None and model.pilots is None:
        wanted = adapt or (starts_cold(model) and not coordinated)
        search = drifts or (adapt and coordinated) or (wanted and senders_stand_out(system))
    if up_to_phase is None:
        up_to_phase = adapt or bool(np.isinf(system.phase_noise).any())
    if search:
        fixed = searching(make_search(model, effort, up_to_phase=up_to_phase), coordinated)
    else:
        fixed = _sampling(model, system, effort, seed, coordinated)
    return adapting(system, fixed, effort, up_to_phase) if adapt else fixed


def _sampling(
    model: BlockModel, system: System, effort: float, seed: int, coordinated: bool
) -> Tracker:
    refuse_phase_noise("auto without its search", model)
    if coordinated:
        return particle(
            model, particles=math.ceil(effort * _TOLD_PARTICLES), seed=seed, coordinated=True
        )
    # Sized by the system, so that forcing another structure changes no result.
    total = effort * min(max(_BUDGET / _work(system.blocks), _FEWEST), _MOST)
    islands = max(round(math.sqrt(total / 2)), 2)
    particles = max(round(total / islands), 1)
    require_room("auto", model, islands * particles, _pattern_count(model))
    init = bind(_init, model, islands=islands, particles=particles)
    step = bind(_step, model, seed)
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


def _init(model: BlockModel, h0: Inexact[Array, "K M"], *, islands: int, particles: int) -> Islands:
    mixtures = jax.vmap(lambda: start(model, h0, particles), axis_size=islands)()
    return Islands(mixtures, jnp.full(islands, -math.log(islands), float), linear.init(model, h0))


def _step(
    model: BlockModel, seed: int, state: Islands, observation: Observation
) -> tuple[Islands, Estimate]:
    slot = state.fallback.slot
    pilot = receive(model, observation.y, slot)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), slot), len(state.log_weights))

    def one_island(mixture: Mixture, key: Array) -> tuple[Mixture, Array, Array, Array]:
        search_key, offset_key = jax.random.split(key)
        children = _children(model, mixture._replace(slot=slot), pilot, search_key)
        weights, count = jnp.exp(children.log_weights).ravel(), len(mixture.log_weights)
        survivors = resample(weights, count, jax.random.uniform(offset_key))
        kept = descend(children, survivors)
        jammed = state_belief(children, kept._replace(past=None))[-1]
        return kept, state_belief(children, kept), jammed, children.log_lik

    mixtures, beliefs, jammed, fits = jax.vmap(one_island)(state.mixtures, keys)
    log_weights = jax.nn.log_softmax(state.log_weights + _TEMPERING * fits)
    weights = jnp.exp(log_weights)
    # Even with q in doubt, the islands know a jammed slot, and the fallback then passes it over.
    fallback, _ = linear.advance(model, state.fallback, observation.y, weights @ jammed)
    safe, _ = linear.channels_of(model, marginals(fallback.belief))
    mean, covariances = _blend(weights, *jax.vmap(mixture_marginals)(mixtures), safe)
    log_lik = jnp.where(pilot.observed, jax.nn.logsumexp(state.log_weights + fits), 0)
    estimate = report(model, mean, covariances, jnp.clip(weights @ beliefs, 0, 1), log_lik)
    return Islands(*_replace_lost(mixtures, log_weights), fallback), estimate


def _children(model: BlockModel, mixture: Mixture, pilot: Pilot, key: Array) -> Children:
    if state_size(model) <= _MOST_ENUMERATED:
        return expand(model, mixture, pilot, all_states(model))
    parents, count = predict_all(model, mixture), len(mixture.log_weights)
    chances = state_chances(model, mixture.slot, mixture.last)
    states, scores = jax.vmap(
        lambda belief, chances, key: likely_patterns(forecast(belief, pilot), chances, key),
        (0, 0 if chances.ndim > 1 else None, 0),
    )(parents.beliefs, chances, jax.random.split(key, count))
    return weigh(parents, pilot, chances, states, scores)


def _smooth(
    model: BlockModel,
    init: Callable[..., Any],
    step: Callable[..., Any],
    h0: Inexact[Array, "K M"],
    observations: Observation,
) -> Estimate:
    """Smooth each island's histories and the fallback, and blend them as the filter does."""
    state, filtered, histories = trace_back(model, init(h0), step, observations)
    (means, covariances), beliefs = jax.lax.map(
        lambda island: smooth_histories(
            model, h0, observations.y, island[0], island[1], _NEGLIGIBLE
        ),
        (histories, jnp.exp(state.mixtures.log_weights)),
    )
    (safe, _), *_ = linear.smooth_channels(model, h0, observations.y, filtered.outlier_prob)
    weights = jnp.exp(state.log_weights)
    moments = jax.vmap(_blend, (None, 1, 1, 0))(weights, means, covariances, safe)
    belief = jnp.clip(jnp.tensordot(weights, beliefs, axes=1), 0, 1)
    return jax.vmap(lambda *x: report(model, *x))(*moments, belief, filtered.log_lik)


def _blend(
    weights: Float[Array, " I"],
    means: Inexact[Array, "I G K d m"],
    covariances: Inexact[Array, "I G K d d"],
    fallback: Inexact[Array, "G K d m"],
) -> tuple[Inexact[Array, "G K d m"], Inexact[Array, "G K d d"]]:
    """Shrink each device's mean to the fallback, by the share of their gap that is sampling noise.

    The covariance adds to the islands' own their spread, and the noise that shrinking leaves.
    """
    mean, spread = pool(weights, means, jnp.zeros_like(covariances))
    overlap = weights @ weights
    spread = spread / jnp.maximum(1 - overlap, 1e-3)
    noise = overlap * mean.shape[-1] * jnp.trace(spread, axis1=-2, axis2=-1).real.sum(axis=0)
    gap = energy(mean - fallback).sum(axis=(0, 2, 3))
    trust = jnp.where(gap > noise, 1 - noise / gap, 0)[:, None, None]
    within = jnp.tensordot(weights, covariances, axes=1)
    return fallback + trust * (mean - fallback), within + (1 + trust * overlap) * spread


def _replace_lost(mixtures: Mixture, log_weights: Float[Array, " I"]) -> tuple[Mixture, Array]:
    """If the worst island has lost the track, the best splits in two and takes its place."""
    best, worst = jnp.argmax(log_weights), jnp.argmin(log_weights)
    lost = log_weights[best] - log_weights[worst] > _LOST
    source = jnp.where(lost, best, worst)
    mixtures = jax.tree.map(lambda x: x.at[worst].set(x[source]), mixtures)
    halved = log_weights.at[jnp.stack([best, worst])].set(log_weights[best] - math.log(2))
    return mixtures, jax.nn.log_softmax(jnp.where(lost, halved, log_weights))
