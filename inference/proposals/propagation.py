"""Who sent in a slot, by damped rounds of expectation propagation (see `sites`).

In a large cell the rounds work on the devices in doubt, and carry the rest as noise. All are
screened before, and again after. If the rest still hold doubt, the rounds run on all.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...models.support.arrays import adjoint
from ..beliefs.devices import Linear
from ..beliefs.factoring import whitener
from ..beliefs.gaussian import energy
from ..beliefs.phases import outer
from ..beliefs.receiving import Switch
from ..beliefs.unmixing import Unmixed, covariance, examine, freedom, paired, unpaired
from .patterns import log_odds
from .sites import (
    Cavity,
    Sent,
    Sites,
    Slab,
    average,
    cavities,
    if_sent,
    misfit,
    phase,
    quotient,
    summed,
    thinned,
)
from .sites import slab_of as slab_of

# The share of their step that the sites take: at first, and at least. It grows while the chances
# keep their direction from round to round, and shrinks when they swing back.
_FIRST_STEP, _STEP_AFTER_SCREENING, _LEAST_STEP = 0.3, 0.7, 0.05
_GROW, _SHRINK = 1.3, 0.5
# Rounds end once no chance, and no cavity's log variance, has further than this to go.
_SETTLED = 0.02
# The rounds are run on all after all, if this many senders are expected among those left out.
_LEFT_OUT = 0.2
# With this share of the senders left out, rounds on the few would be wasted.
_HOPELESS = 0.1
# Interference this far under the noise is left out.
_INAUDIBLE = 1e-3
_SINGLE = jnp.float32
# The overlap of pilots is measured on at most this many.
_SAMPLE = 256


class Screening(NamedTuple):
    """The rounds work on `width` devices, and d must be 1.

    `book` is the pilots, stacked, and `gains` their mean energies. Single precision will do to rank
    the devices, and takes half the time.
    """

    width: Switch
    book: Float[Array, "2L N"]
    gains: Float[Array, " N"]


class Plan(NamedTuple):
    """The most rounds, and the mean of |correlation|^4 over pairs of devices' pilots."""

    rounds: Int[Array, ""] | int
    overlap: Float[Array, ""] | float
    screening: Screening | None = None


class Verdict(NamedTuple):
    """What a slot says of each device: the log odds that it sent, and its evidence if it did.

    A channel of covariance P then moves by P `pull` and loses P `precision` P, and its phase has
    the mean `phasor`. `white` is the whitened residual. For a joint slab, `silent` is the pull and
    the precision if the device did not send, and `linear` is the slot under the sites. `square`
    is the pull's outer product, which then needs no pass over the devices that were left out.
    `noise_ratio` is the noise that the sites leave, over the assumed.
    """

    log_odds: Float[Array, " N"]
    pull: Inexact[Array, "G N d m"]
    precision: Inexact[Array, "G N d d"]
    log_lik: Float[Array, ""]
    phasor: Inexact[Array, " N"]
    white: Inexact[Array, "G L c"]
    silent: tuple[Array, Array] | None = None
    linear: Linear | None = None
    square: Inexact[Array, "G N d d"] | None = None
    noise_ratio: Float[Array, ""] | None = None


def overlap_of(pilots: Inexact[np.ndarray, "L N"] | None) -> float:
    if pilots is None:
        return 1.0
    sample = pilots[:, np.random.default_rng(0).permutation(pilots.shape[1])[:_SAMPLE]]
    unit, count = sample / np.linalg.norm(sample, axis=0), sample.shape[1]
    pairs = np.triu(energy(adjoint(unit) @ unit) ** 2, 1)  # pyright: ignore
    return float(pairs.sum() * 2 / max(count**2 - count, 1))


def screening_of(A: Inexact[np.ndarray, "L N"], width: int) -> Screening:
    book: Any = np.vstack([np.real(A), np.imag(A)] if np.iscomplexobj(A) else [A]).astype(_SINGLE)
    return Screening(Switch(width), book, np.mean(book**2, axis=0))


def propagate(
    A: Inexact[Array, "L N"],
    y: Inexact[Array, "G L c"],
    predicted: Callable[[Array | slice], Slab],
    prior: Float[Array, " N"],
    plan: Plan,
) -> Verdict:
    """Rounds from sites that have the moments of the `prior` chances and the slab.

    The slab is `predicted` for the devices that are asked for, so a silent one's is never stored.
    With R modes to a channel, A has R N columns and the slab R G blocks, and there is no screening.
    """

    def on_all() -> Verdict:
        slab, no_rest = predicted(slice(None)), jnp.zeros((len(y), 1, 1))
        return _settle(A, y, slab, prior, plan, prior, no_rest, 0.0)[0]

    if (screening := plan.screening) is None:
        return on_all()
    slab = predicted(slice(None))
    book, means = screening.book, paired(slab.mean[:, :, 0]).astype(_SINGLE)
    powers, width = _mean_product(means, means).astype(float), int(screening.width)

    def screen(_: Array, carry: tuple) -> tuple:
        last, whiten, chosen, held, variance, _, left_out = carry
        precision, pull = examine(book, whiten, last.white)
        odds, power, information = _screen(slab, means, powers, precision, pull, variance)
        odds += log_odds(prior) - _echo(held, information, plan.overlap, 0.0)
        odds = odds.at[chosen].set(last.log_odds, mode="drop")
        chance = jax.nn.sigmoid(odds)
        chosen = jax.lax.top_k(odds.astype(_SINGLE), width)[1]
        rest = chance.at[chosen].set(0)
        noise = jax.lax.map(partial(_as_noise, screening, y), rest * power)
        hopeful = jnp.maximum(rest.sum(), left_out) < _LEFT_OUT + _HOPELESS * prior.sum()
        brief = plan._replace(rounds=hopeful * plan.rounds)
        few = A[:, chosen], y, predicted(chosen), prior[chosen], brief, chance[chosen]
        last, whiten = _settle(*few, noise, (rest * (1 - rest)) @ information)
        held = chance.at[chosen].set(jax.nn.sigmoid(last.log_odds))
        return (
            last,
            whiten,
            chosen,
            held,
            rest * power,
            odds,
            jnp.where(hopeful, rest.sum(), jnp.inf),
        )

    variance, nobody = prior * (slab.variances[..., 0, 0] + powers), jnp.full(width, len(prior))
    whiten = whitener(jax.lax.map(partial(_first_covariance, screening, y), variance))[0]
    few = A[:, nobody], y, predicted(nobody), prior[nobody], plan, prior[nobody], whiten, 0.0
    blank = jax.eval_shape(partial(_settle, *few))[0]
    last = jax.tree.map(jnp.zeros_like, blank)._replace(white=whiten @ y)
    start = last, whiten.astype(y.dtype), nobody.astype("int32"), prior, variance, prior, 0.0
    last, _, chosen, _, _, odds, left_out = jax.lax.fori_loop(0, 2, screen, start)

    def spread(values: Array, axis: int = 1) -> Array:
        shape = (*values.shape[:axis], len(prior), *values.shape[axis + 1 :])
        return jnp.zeros(shape, values.dtype).at[(slice(None),) * axis + (chosen,)].set(values)

    def on_few() -> Verdict:
        phasor = jnp.ones_like(prior) if slab.coherence is None else slab.coherence
        return Verdict(
            odds.at[chosen].set(last.log_odds),
            spread(last.pull),
            spread(last.precision),
            last.log_lik,
            phasor.at[chosen].set(last.phasor),
            last.white,
            jax.tree.map(spread, last.silent),
            last.linear and last.linear._replace(matrix=spread(last.linear.matrix, 2)),
            jax.tree.map(spread, last.square),
            last.noise_ratio,
        )

    return jax.lax.cond((left_out < _LEFT_OUT) | (plan.rounds == 0), on_few, on_all)


def _mean_product(left: Float[Array, "G N c"], right: Array) -> Float[Array, "G N"]:
    """XLA takes ten times as long over the mean of their product."""
    return jnp.vecdot(left, right) / left.shape[-1]


def _as_noise(
    screening: Screening, y: Array, variances: Float[Array, " N"]
) -> Inexact[Array, "L L"]:
    """The covariance of devices with these variances, kept positive against rounding."""
    book, power = screening.book, variances @ screening.gains
    variances, identity = variances.astype(book.dtype), jnp.eye(y.shape[1], dtype=y.dtype)
    return jax.lax.cond(
        power > _INAUDIBLE,
        lambda: covariance(book, variances, y) + 1e-5 * power * identity,
        lambda: 0 * identity,
    )


def _first_covariance(
    screening: Screening, y: Array, variances: Float[Array, " N"]
) -> Inexact[Array, "L L"]:
    """The block's, before any device is weighed. The sum of all but the loudest is near white."""
    loudest = jax.lax.top_k(variances.astype(_SINGLE), int(screening.width))[1]
    few = screening._replace(book=screening.book[:, loudest], gains=screening.gains[loudest])
    # A stacked pilot has twice the rows, with half the energy each.
    rest = variances.at[loudest].set(0) @ screening.gains * len(screening.book) / y.shape[1]
    return (1 + rest) * jnp.eye(y.shape[1]) + _as_noise(few, y, variances[loudest])


def _screen(
    slab: Slab, means: Array, powers: Array, precision: Array, pull: Array, variance: Array
) -> tuple[Float[Array, " N"], Float[Array, "G N"], Float[Array, " N"]]:
    """For devices that are carried as noise: their evidence, power if sent, and information."""
    P, width, weight = slab.variances[..., 0, 0], 1 / precision.astype(float), pull.shape[-1] / 2
    noise = jnp.maximum(width - variance, 1e-6 * width)
    seen, inner = width**2 * _mean_product(pull, pull), width * _mean_product(means, pull)
    gain, total = P / (P + noise), P + noise
    fit = 2 * weight * (inner / total).sum(axis=0)
    if slab.coherence is not None:
        across = means[..., ::2] * pull[..., 1::2] - means[..., 1::2] * pull[..., ::2]
        fit += 1j * (width * across.sum(axis=-1) / total).sum(axis=0)
        turn, _, evidence = phase(slab.coherence, fit)
        fit = (fit * turn.conj()).real + evidence
    fit += weight * (seen / noise - (seen + powers) / total + jnp.log(noise / total)).sum(axis=0)
    power = (
        gain * noise + gain**2 * seen + (1 - gain) * ((1 - gain) * powers + 2 * gain * abs(inner))
    )
    return fit, power, weight * (gain**2).sum(axis=0)


def iterate(
    update: Callable[[Any, Array, Any], tuple[Any, Array, Array, Any]],
    sites: Any,
    chance: Float[Array, " N"],
    kept: Any,
    *,
    rounds: Int[Array, ""] | int,
    damping: float,
    settled: float,
) -> tuple[Any, Float[Array, " N"], Any]:
    """Damped rounds, for sites of any form. Gives the last sites, chances and `kept`.

    `update(sites, chance, kept)` gives the undamped sites and chances, how far anything else has
    moved, and what to keep for the next round. They end once nothing moves more than `settled`.
    """

    def one_round(carry: tuple) -> tuple:
        sites, held, kept, last, step, _, done = carry
        wanted, chance, moved, kept = update(sites, held, kept)
        change = chance - held
        step = jnp.clip(step * jnp.where(change @ last < 0, _SHRINK, _GROW), _LEAST_STEP, 1)
        later = jax.tree.map(lambda old, new: old + step * (new - old), sites, wanted)
        moved = jnp.maximum(abs(change).max(), moved)
        return later, held + step * change, kept, change, step, moved, done + 1

    step, moved = (jnp.array(x, chance.dtype) for x in (damping, jnp.inf))
    first: Any = sites, chance, kept, 0 * chance, step, moved, 0
    return jax.lax.while_loop(lambda x: (x[6] < rounds) & (x[5] > settled), one_round, first)[:3]


def _settle(
    A: Inexact[Array, "L N"],
    y: Inexact[Array, "G L c"],
    slab: Slab,
    prior: Float[Array, " N"],
    plan: Plan,
    start: Float[Array, " N"],
    rest: Inexact[Array, "G L L"],
    rest_doubt: Any,
) -> tuple[Verdict, Inexact[Array, "G L L"]]:
    """The verdict and the block's whitener, from sites at the chances `start`."""

    def weigh(sites: Sites, held: Array) -> tuple[Array, Sent, Cavity, Unmixed]:
        cavity, found = cavities(A, y, slab, sites, rest)
        sent, silent, P = if_sent(cavity, sites.gain), cavity.if_silent, cavity.slab.variances
        information = freedom(y) * slab.mean.shape[-1] * summed((P / (P + silent)) ** 2)
        odds = log_odds(prior) + misfit(cavity.mean, silent) - sent.misfit
        return odds - _echo(held, information, plan.overlap, rest_doubt), sent, cavity, found

    def update(sites: Sites, held: Array, last_variance: Array) -> tuple:
        odds, sent, cavity, _ = weigh(sites, held)
        chance = jax.nn.sigmoid(odds)
        wanted = quotient(thinned(sent.mean, sent.variance, chance, sent.phasor), cavity, slab)
        narrowed = abs(jnp.log(cavity.variance / last_variance)).mean(axis=0)
        return wanted, chance, narrowed.max(), cavity.variance

    phasor = jnp.ones_like(start) if slab.coherence is None else slab.coherence
    sites = thinned(slab.mean, average(slab.variances), start, phasor)
    if slab.joint is not None:
        own = energy(sites.gain) * slab.variances
        sites = sites._replace(variance=jnp.maximum(sites.variance - own, 0))
    step = _FIRST_STEP if start is prior else _STEP_AFTER_SCREENING
    blind = jnp.full_like(sites.variance, jnp.inf)
    sites, held, _ = iterate(
        update, sites, start, blind, rounds=plan.rounds - 1, damping=step, settled=_SETTLED
    )
    odds, sent, cavity, found = weigh(sites, held)
    silent = misfit(cavity.mean, cavity.if_silent)
    evidence = jnp.logaddexp(jnp.log1p(-prior) - silent, jnp.log(prior) - sent.misfit)
    width = 1 / found.precision[..., None, None]
    under_site = misfit(width * unpaired(found.pull, A).reshape(slab.mean.shape), width)
    log_lik = found.log_lik + (evidence + under_site).sum()
    precision = sent.precision
    precision = precision if slab.axes is None else slab.axes @ (precision * adjoint(slab.axes))
    pull = slab.turned(sent.pull, back=True)
    left = energy(adjoint(found.whiten) @ found.white).mean(axis=-1).sum()
    verdict = Verdict(odds, pull, precision, log_lik, sent.phasor, found.white)
    verdict = verdict._replace(noise_ratio=left / energy(found.whiten).sum())
    if slab.joint is None:
        return verdict._replace(square=outer(pull)), found.whiten

    def from_prior(mean: Array, variance: Array) -> tuple[Array, Array]:
        return (mean - slab.mean) / slab.variances, (slab.variances - variance) / slab.variances**2

    gain = cavity.slab.variances / cavity.if_silent
    mean = cavity.slab.mean + gain * cavity.leak.conj() * cavity.mean
    pull, precision = from_prior(sent.mean, sent.variance)
    linear = Linear(found.whiten @ (A * sites.gain[:, 0, 0]), found.white)
    changes = {"silent": from_prior(mean, gain * cavity.variance), "linear": linear}
    return verdict._replace(pull=pull, precision=precision, **changes), found.whiten


def _echo(held: Array, information: Array, overlap: Any, rest_doubt: Any) -> Float[Array, " N"]:
    """The part of a device's log odds that is its own chance, returned by the devices in doubt.

    Sites of one variance miss that a device is on at all antennas or at none, which matters once
    M exceeds L. This is Onsager's reaction for that, where `information` is Fisher's on q in the
    block's sample covariance.
    """
    doubt = held * (1 - held) * information
    others = overlap * (rest_doubt + doubt.sum() - doubt)
    return (held - 0.5) * information * others / (1 + others)
