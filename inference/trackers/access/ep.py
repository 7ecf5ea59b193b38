"""`ep`: expectation propagation over a cell's devices, each of which remembers its channel.

A slot predicts every channel, finds who sent by `propagate`, and corrects the belief to the moments
of each device's posterior. Under phase noise the belief is of the channels less their phases, and
each phase has a mean of its own. See docs/cells.md.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Inexact, Int

from ....models.blocks import (
    BlockModel,
    at_slot,
    first_memory,
    next_memory,
    sending_chance,
    transfers,
)
from ....models.parts.noise import noise_covariance
from ....models.support.arrays import adjoint, product
from ....models.support.errors import require_count, require_memory
from ...beliefs.backward import Moments, Record, smoothed
from ...beliefs.devices import Correction, Linear, acquire, by_device, correct, motion_of, predicted
from ...beliefs.gaussian import Gaussian, Motion, energy, marginals, move, report
from ...beliefs.phases import outer
from ...beliefs.unmixing import freedom, pilots_of, whitened
from ...interface import Estimate, Observation, Tracker, bind
from ...proposals.patterns import log_odds
from ...proposals.propagation import Plan, Verdict, overlap_of, propagate, screening_of
from ...proposals.sites import Slab, slab_of, summed, unit

ROUNDS = 60
# Above this chance of sending again, independent Gaussians count the same evidence many times.
_RECURRING = 0.15
_MOST_JOINT_ENTRIES = 2**23
# Screening pays with this many times as many devices as it keeps.
_WORTH_SCREENING = 3


class Tracks(NamedTuple):
    """`memory` is the law of each device's state of activity, and `coherence` E exp(i phase)."""

    belief: Gaussian
    memory: Float[Array, "N n"]
    coherence: Inexact[Array, " N"] | None
    slot: Int[Array, ""]


class Slot(NamedTuple):
    """What looking back needs. `cases` is each channel if its device was silent, and if it sent."""

    said: Any
    record: Record
    cases: tuple[Moments, Moments]
    memory: Float[Array, "N n"]
    coherence: Inexact[Array, " N"] | None
    slot: Int[Array, ""]


class Settings(NamedTuple):
    model: BlockModel
    plan: Plan
    up_to_phase: bool


def ep(
    model: BlockModel, *, rounds: int = ROUNDS, coordinated: bool = False, up_to_phase: bool = False
) -> Tracker:
    """A slot takes at most `rounds` rounds. `up_to_phase` gives each phase at its likeliest."""
    (blocks, rows, columns), devices = model.layout, model.devices
    size, symbols = model.lags * rows, 1 if model.pilots is None else len(model.pilots)
    require_memory(
        320 * devices * (blocks * size * (size + columns) + symbols),
        f"ep on {devices} devices",
        "Use fewer devices or antennas.",
    )
    overlap, activity = overlap_of(model.pilots), np.asarray(model.activity)  # pyright: ignore
    recurring = model.memory_chain is not None or np.sort(activity)[-2:][0] > _RECURRING
    fits = rows == 1 and blocks * (devices * size) ** 2 <= _MOST_JOINT_ENTRIES
    init = bind(_init, model, joint=bool(recurring and fits and overlap > 1e-20))
    width = 32 * (int(2.5 * activity.sum()) // 32 + 2)
    screened = devices > _WORTH_SCREENING * width and rows == 1 and not coordinated
    pilots = np.ones((1, devices)) if model.pilots is None else model.pilots
    screening = screening_of(np.asarray(pilots, model.dtype), width) if screened else None
    plan = Plan(require_count("rounds", rounds), overlap, screening)
    settings, needs = Settings(model, plan, bool(up_to_phase)), ("q",) * coordinated
    smooth, lagged = (bind(x, settings, init) for x in (_smooth, _lagged))
    return Tracker(init, bind(_step, settings), needs, jit=True, smooth=smooth, lagged=lagged)


def _init(model: BlockModel, h0: Inexact[Array, "N M"], *, joint: bool) -> Tracks:
    coherence = None if model.phase_noise is None else jnp.ones(model.devices, model.dtype)
    return Tracks(acquire(model, h0, joint), first_memory(model), coherence, jnp.array(0))


def _step(settings: Settings, tracks: Tracks, seen: Observation) -> tuple[Tracks, Estimate]:
    return _advance(settings, tracks, seen)[:2]


def _advance(
    settings: Settings, tracks: Tracks, seen: Observation
) -> tuple[Tracks, Estimate, Slot]:
    (model, plan, _), (belief, memory, coherence, slot) = settings, tracks
    motion = motion_of(model, belief, slot)
    before, belief = belief, move(belief, motion)
    if coherence is not None and model.phase_noise is not None:
        coherence *= jnp.exp(-(model.phase_noise**2) / 2)
    chance = sending_chance(model, slot, memory) if seen.q is None else jnp.asarray(seen.q, float)
    noises, log_prior = at_slot(model.noise, slot)[None], jnp.zeros(1)
    if model.outliers is not None:
        noises = noise_covariance(noises[0], model.outlier_noise, jnp.arange(2.0)[:, None])
        log_prior = jnp.log(jnp.stack([1 - model.outliers, model.outliers]))
    mean, cov = by_device(model, marginals(belief))
    # Runs go one by one, or each would take as many rounds as the slowest.
    judge, known = sequential_vmap(_judge), (model, plan, before, motion, coherence, chance)
    found = jax.lax.map(lambda R: judge(*known, seen.y, R), noises)

    # The posterior is a mixture over the noises, and for each device over silence and sending.
    log_lik = jax.nn.logsumexp(log_prior + found.log_lik)
    log_weights = log_prior + found.log_lik - log_lik
    logs = [log_weights[:, None] + jax.nn.log_sigmoid(x * found.log_odds) for x in (-1, 1)]
    score = jax.nn.logsumexp(logs[1], axis=0) - jax.nn.logsumexp(logs[0], axis=0)
    sending, weights, sent = jax.nn.sigmoid(score), jnp.exp(log_weights), jnp.exp(logs[1])
    pull, curvature = _moments(sent, found.pull, found.precision)
    surprise, linear = _surprise(cov, sent, found), None
    if found.silent is not None and found.linear is not None:
        more = _moments(jnp.exp(logs[0]), *found.silent)
        pull, curvature = pull + more[0], curvature + more[1]
        roots = jnp.sqrt(weights)[:, None, None, None]
        linear = Linear(*(jnp.concatenate(roots * x, axis=1) for x in found.linear))
    loss = curvature + outer(pull)
    if found.square is not None and len(noises) == 1:
        # The same, with no pass over the antennas of silent devices.
        share = sent[0, :, None, None]
        loss = share * (found.precision[0] - (1 - share) * found.square[0])
    belief, record = correct(belief, Correction(pull, loss, linear), motion)
    if coherence is not None:
        coherence = (1 - sending) * coherence + (sent * found.phasor).sum(axis=0)

    likeliest, jammed = jnp.argmax(weights), weights[1] if len(weights) > 1 else None
    white = model.join(found.white[likeliest].swapaxes(0, 1).reshape(-1, *model.layout))
    said = Estimate(jnp.zeros(()), None, sending, log_lik, outlier_prob=jammed, q_score=score)
    said = said._replace(innovation=white.T.reshape(seen.y.shape), surprise=surprise)

    def moved(pull: Array, loss: Array) -> Moments:
        lost = product(product(cov, loss[likeliest]), cov)
        return mean + product(cov, pull[likeliest]), cov - lost

    cases = moved(*found.silent) if found.silent else (mean, cov), moved(*found[1:3])
    later = Tracks(belief, next_memory(model, slot, memory, sending), coherence, slot + 1)
    estimate = _with_channels(settings, said, by_device(model, record.filtered), coherence)
    return later, estimate, Slot(said, record, cases, memory, coherence, slot)


def _judge(
    model: BlockModel,
    plan: Plan,
    before: Gaussian,
    motion: Motion,
    coherence: Inexact[Array, " N"] | None,
    chance: Float[Array, " N"],
    y: Inexact[Array, "M ..."],
    R: Inexact[Array, "G d d"],
) -> Verdict:
    """The slot's verdict under the noise R, in the channels' own coordinates."""
    block = whitened(model, y, R)
    W, seen = block.whiten[:, None], block.observed

    def slab(devices: Array | slice) -> Slab:
        (mean, cov), joint = predicted(model, before, motion, devices)
        return slab_of(
            product(W, mean),
            product(product(W, cov), adjoint(W)),
            None if coherence is None else coherence[devices],
            None if joint is None else energy(block.whiten) * joint,
        )

    plan = plan._replace(rounds=jnp.where(seen, plan.rounds, 0))
    found = propagate(pilots_of(model), block.y, slab, chance, plan)

    def back(pull: Array, precision: Array) -> tuple[Array, Array]:
        return product(adjoint(W), pull), product(product(adjoint(W), precision), W)

    found = Verdict(
        found.log_odds,
        *back(found.pull, found.precision),
        found.log_lik + block.log_volume,
        found.phasor,
        found.white,
        found.silent and back(*found.silent),
        found.linear and found.linear._replace(matrix=found.linear.matrix * block.whiten),
        None if found.square is None else back(found.pull, found.square)[1],
    )
    nothing = jax.tree.map(jnp.zeros_like, found)._replace(log_odds=log_odds(chance))
    nothing = nothing if coherence is None else nothing._replace(phasor=coherence)
    return jax.tree.map(lambda x, y: jnp.where(seen, x, y), found, nothing)


def _moments(weights: Float[Array, "J N"], pull: Array, precision: Array) -> tuple[Array, Array]:
    """The first two derivatives of a mixture's density in a channel's mean, over that density."""
    weights = weights[:, None, :, None, None]
    return (weights * pull).sum(axis=0), (weights * (precision - outer(pull))).sum(axis=0)


def _surprise(cov: Array, sent: Float[Array, "J N"], found: Verdict) -> Float[Array, " 2"]:
    """The score and the information of a factor on the senders' predicted covariances."""
    shares = product(cov, found.precision), product(cov, outer(found.pull))
    excess = jnp.einsum("jn,jgndd->", sent, shares[1] - shares[0])
    information = jnp.einsum("jn,jgndd->", sent, product(shares[0], shares[0]))
    return found.pull.shape[-1] * jnp.stack([excess, information]).real


def _with_channels(settings: Settings, said: Estimate, moments: Moments, coherence: Any) -> Any:
    mean, cov = moments
    if coherence is not None:
        # What a random phase takes from the mean, it adds to the covariance.
        turn = jnp.where(settings.up_to_phase, unit(coherence), coherence)[:, None, None]
        mean, cov = turn * mean, cov + jnp.maximum(1 - energy(turn), 0) * outer(mean)
    new = report(settings.model, mean, cov, jnp.zeros(0), jnp.zeros(()))
    return said._replace(h_mean=new.h_mean, h_mse=new.h_mse, h_cov=new.h_cov)


def _smooth(settings: Settings, init: Any, h0: Inexact[Array, "N M"], seen: Observation) -> Any:
    first = init(h0)
    held = 2 * first.belief.cov.nbytes + 12 * first.belief.mean.nbytes
    require_memory(len(seen.y) * held, "Smoothing this cell", "Use a lag, or fewer slots.")

    def forward(tracks: Tracks, seen: Observation) -> tuple[Tracks, Slot]:
        later, _, slot = _advance(settings, tracks, seen)
        return later, slot

    return _looking_back(settings, jax.lax.scan(forward, first, seen)[1])


def _lagged(settings: Settings, init: Any, lag: int, blank: Observation) -> tuple[Any, Any]:
    return bind(_init_window, settings, init, blank, lag=lag), bind(_step_window, settings)


def _init_window(settings: Settings, init: Any, blank: Observation, h0: Array, *, lag: int) -> Any:
    slot = jax.eval_shape(_advance, settings, tracks := init(h0), blank)[2]
    return tracks, jax.tree.map(lambda x: jnp.zeros((lag, *x.shape), x.dtype), slot)


def _step_window(settings: Settings, state: tuple[Tracks, Slot], seen: Observation) -> tuple:
    tracks, _, slot = _advance(settings, state[0], seen)
    window = jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), state[1], slot)
    oldest = jax.tree.map(lambda x: x[0], _looking_back(settings, window))
    return (tracks, jax.tree.map(lambda x: x[1:], window)), oldest


def _looking_back(settings: Settings, slots: Slot) -> Estimate:
    """Later pilots speak of q through the device's state of activity, and through its channel."""
    model = settings.model

    def backward(later: Float[Array, "N n"], inputs: tuple[Slot, Moments]) -> tuple:
        """`later` is the likelihood of the later pilots, from each state of activity."""
        (said, record, cases, memory, coherence, slot), moments = inputs
        moments, steps = by_device(model, moments), transfers(model, slot)
        paths = (steps * later[:, None, None]).sum(axis=-1)
        prior, joint = ((x * memory[:, None]).sum(-1) + 1e-100 for x in (steps.sum(-1), paths))
        through = _later_evidence(cases, by_device(model, record.filtered), moments)
        score = said.q_score + (through + jnp.log(joint / prior)) @ jnp.array([-1, 1])
        ratios = jnp.stack([1 - said.q_prob, said.q_prob], axis=1) / prior
        earlier = (ratios[..., None] * paths).sum(axis=1) + 1e-100
        said = _with_channels(settings, said, moments, coherence)
        said = said._replace(q_score=score, q_prob=jax.nn.sigmoid(score))
        return earlier / earlier.max(axis=1, keepdims=True), said

    inputs = slots, smoothed(slots.record)
    return jax.lax.scan(backward, jnp.ones_like(slots.memory[0]), inputs, reverse=True)[1]


def _later_evidence(
    cases: tuple[Moments, Moments], filtered: Moments, moments: Moments
) -> Float[Array, "N 2"]:
    """The later pilots' log density in each case, from the smoothed law over the filtered."""
    slab = slab_of(*filtered)

    def along(mean: Array, cov: Array) -> Moments:
        variances = jnp.einsum("...dd->...d", slab.turned(adjoint(slab.turned(cov))))[..., None]
        # In units of the filter's error, unless it has none.
        scale = jnp.where(filtered[1].any(axis=(-2, -1), keepdims=True), 1 / slab.variances, 0)
        return slab.turned(mean - slab.mean) * jnp.sqrt(scale), variances.real * scale

    shift, left = along(*moments)
    left = jnp.clip(left, 1e-12, 1)
    pull, precision, evidence = shift / left, 1 / left - 1, []
    for gap, variance in (along(*case) for case in cases):
        fit = variance * energy(pull) + 2 * (pull.conj() * gap).real - precision * energy(gap)
        growth = 1 + precision * jnp.maximum(variance, 0)
        evidence.append(freedom(gap) * summed(fit / growth - jnp.log(growth)))
    return jnp.stack(evidence, axis=1)
