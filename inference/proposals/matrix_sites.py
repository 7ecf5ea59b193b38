"""Expectation propagation with a whole covariance for each site, where `sites` has one variance.

Pilots and directions together then tell devices apart. The block's covariance has a row for each
symbol and direction, so this suits a few devices in a signal subspace. The noise is one block.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ...models.support.arrays import adjoint, product
from ..beliefs.factoring import positive_inverse
from ..beliefs.gaussian import energy
from ..beliefs.phases import outer
from .propagation import iterate
from .sites import phase, summed

Vectors = Inexact[Array, "G n d m"]
Matrices = Inexact[Array, "G n d d"]

# A cavity is a difference of two covariances. In single precision it is positive only if this
# share of its own site stays in it, which caps a device's SNR at 25 dB until it is decoded.
_ROUNDING = 3e-3
_FIRST_STEP = 0.5


class Slabs(NamedTuple):
    """A device is silent, or its channel is CN(mean, cov) turned by a von Mises phase.

    `coherence` is E exp(i phase): 1 for a known phase, and 0 for a fresh one.
    """

    mean: Vectors
    cov: Matrices
    coherence: Inexact[Array, " n"]
    log_odds: Float[Array, " n"]

    def of(self, devices: Array) -> Slabs:
        return Slabs(*(x[:, devices] for x in self[:2]), *(x[devices] for x in self[2:]))


class Moments(NamedTuple):
    """A site, or a cavity: each channel as `mean`, give or take Gaussian noise of `cov`."""

    mean: Vectors
    cov: Matrices


class Posterior(NamedTuple):
    """A slab given a noisy `view` of its channel, if the device sent.

    With P the slab's covariance and V the view's, `precision` is the inverse of P + V. It takes the
    slab's mean to `information`, and the view's mean, less that of the turned slab, to `pull`.
    `fit` is the view's log density, less its constant.
    """

    view: Moments
    coherence: Inexact[Array, " n"]
    pull: Vectors
    information: Vectors
    precision: Matrices
    fit: Float[Array, " n"]

    # These are written with V, since with P they would lose their digits at a high SNR.
    @property
    def mean(self) -> Vectors:
        return self.view.mean - product(self.view.cov, self.pull)

    @property
    def phase_doubt(self) -> Matrices:
        """The covariance that comes from not knowing the phase."""
        return each(incoherence(self.coherence)) * outer(product(self.view.cov, self.information))

    def moments(self, slabs: Slabs) -> Moments:
        cov = product(product(slabs.cov, self.precision), self.view.cov)
        return Moments(self.mean, (cov + adjoint(cov)) / 2 + self.phase_doubt)


def weigh(slabs: Slabs, view: Moments) -> Posterior:
    """The slab's posterior, with its phase integrated out."""
    if (rows := slabs.cov.shape[-1]) > 1:
        # Rounding leaves a slab of low rank with eigenvalues just under zero.
        floor = 25 * jnp.finfo(slabs.cov.dtype).eps * jnp.einsum("gnii->gn", slabs.cov).real
        view = view._replace(cov=view.cov + floor[..., None, None] * jnp.eye(rows, dtype="f4"))
    precision, log_det = positive_inverse(slabs.cov + view.cov)
    seen, information = product(precision, view.mean), product(precision, slabs.mean)
    turn, length, evidence = phase(slabs.coherence, 2 * summed(slabs.mean.conj() * seen))
    gap, white = view.mean - each(turn) * slabs.mean, seen - each(turn) * information
    misfit = summed(gap.conj() * white).real + gap.shape[-1] * log_det.sum(axis=0)
    pull = seen - each(turn * length) * information
    return Posterior(view, turn * length, pull, information, precision, evidence - misfit)


def if_silent(view: Moments) -> tuple[Float[Array, " n"], Matrices]:
    """The view's log density with no channel in it, and its precision."""
    precision, log_det = positive_inverse(view.cov)
    squares = summed(view.mean.conj() * product(precision, view.mean)).real
    return -squares - view.mean.shape[-1] * log_det.sum(axis=0), precision


def thinned(slabs: Slabs, chance: Float[Array, " n"]) -> Moments:
    """The moments of a channel that is there with this chance, and is zero otherwise."""
    share = chance * slabs.coherence
    flicker = each(jnp.maximum(chance - energy(share), 0)) * outer(slabs.mean)
    return Moments(each(share) * slabs.mean, each(chance) * slabs.cov + flicker)


def block_covariance(
    A: Inexact[Array, "L c"], cov: Inexact[Array, "G c d d"], noise: Any
) -> Inexact[Array, "G Ld Ld"]:
    """That of the received pilots: a sum of Kronecker products. `noise` is each symbol's."""
    (G, columns, d, _), L = cov.shape, len(A)
    total = (_pairs(A) @ cov.reshape(G, columns, d * d)).reshape(G, L, L, d, d)
    total += jnp.eye(L, dtype=total.dtype)[..., None, None] * noise
    return total.swapaxes(2, 3).reshape(G, L * d, L * d)


def unmix(
    A: Inexact[Array, "L Rn"],
    y: Inexact[Array, "L d"],
    noise: Inexact[Array, "d d"],
    sites: Moments,
) -> tuple[Vectors, Matrices]:
    """The gradient and the curvature of the pilots' log density in each site's mean.

    The blocks of `sites` are the R modes of each channel, and each is a sender of its own.
    """
    (L, d), cov = y.shape, sites.cov.reshape(1, -1, *noise.shape)
    inverse = positive_inverse(block_covariance(A, cov, noise)[0])[0]
    white = (inverse @ (y - A @ sites.mean.reshape(-1, d)).ravel()).reshape(L, d)
    gain = adjoint(_pairs(A)) @ inverse.reshape(L, d, L, d).swapaxes(1, 2).reshape(L * L, d * d)
    return (adjoint(A) @ white).reshape(sites.mean.shape), gain.reshape(sites.cov.shape)


def rough_evidence(
    slabs: Slabs, sites: Moments, chance: Float[Array, " n"], pull: Vectors, gain: Matrices
) -> Float[Array, " n"]:
    """The log likelihood ratios with no solve, as if a slab's power lay evenly in its rank."""
    square, pull = slabs.cov + outer(slabs.mean), pull + gain @ sites.mean
    heard = gain @ square
    total = jnp.einsum("gnii->n", heard).real + 1e-12
    snr = abs(summed(heard * heard.swapaxes(2, 3))) / total + 1e-12
    # The device's own site was among the noise, and cannot have been all of it.
    others = 1 - jnp.minimum(chance * snr, 0.9)
    fit = summed(pull.conj() * (square @ pull)).real / (others * (others + snr))
    return fit - total / snr * jnp.log1p(snr / others)


def propagate(
    A: Inexact[Array, "L Rn"],
    y: Inexact[Array, "L d"],
    noise: Inexact[Array, "d d"],
    slabs: Slabs,
    start: Float[Array, " n"],
    rounds: Array | int,
    settled: float,
) -> tuple[Float[Array, " n"], Posterior]:
    """From sites at the chances `start`: the log odds, and the slabs given their cavities."""

    def update(sites: Moments, held: Array, _: Any) -> tuple:
        pull, gain = unmix(A, y, noise, sites)
        width = positive_inverse(gain)[0]
        cavity = Moments(sites.mean + width @ pull, width - (1 - _ROUNDING) * sites.cov)
        silent, precision = if_silent(cavity)

        def widened() -> tuple:
            """Where rounding has left a cavity indefinite after all, its whole site stays in."""
            wide = cavity._replace(cov=jnp.where(each(jnp.isnan(silent)), width, cavity.cov))
            return wide, *if_silent(wide)

        as_it_is = cavity, silent, precision
        cavity, silent, precision = jax.lax.cond(jnp.isnan(silent).any(), widened, lambda: as_it_is)
        found = weigh(slabs, cavity)
        odds = slabs.log_odds + found.fit - silent
        chance, sent = jax.nn.sigmoid(odds), found.mean
        # The quotient of posterior and cavity is seldom positive. This covariance always is, and
        # with this mean the site still gives the posterior's when it meets the cavity.
        cov = _site_covariance(slabs, found, chance)
        mean = each(chance) * sent
        mean -= cov @ (precision @ (cavity.mean - mean))
        # Many small chances may all be falling, and only then does a sender stand out.
        moved = abs((chance - held).sum()) / (held.sum() + settled)
        return Moments(mean, cov), chance, moved, (odds, found)

    sites = thinned(slabs, start)
    blank = start, Posterior(sites, slabs.coherence, sites.mean, sites.mean, sites.cov, start)
    settings = {"rounds": rounds, "damping": _FIRST_STEP, "settled": settled}
    return iterate(update, sites, start, blank, **settings)[2]


def _site_covariance(slabs: Slabs, found: Posterior, chance: Float[Array, " n"]) -> Matrices:
    """What a doubtful device has fitted may be the others' signal, so it widens its whole slab.

    Along that fit alone, the many doubtful devices of a crowded cold start hide more senders.
    """
    news, doubt = slabs.cov @ found.pull, chance * (1 - chance)
    expected = abs(summed(found.precision.conj() * slabs.cov)) + 1e-12
    size = summed(news.conj() * (found.precision @ news)).real / expected
    predicted = each(doubt * energy(found.coherence)) * outer(found.view.cov @ found.information)
    return each(chance + doubt * size) * slabs.cov + each(chance) * found.phase_doubt + predicted


def each(values: Inexact[Array, " n"]) -> Inexact[Array, "n 1 1"]:
    """One value a device, to multiply its blocks by."""
    return values[:, None, None]


def incoherence(coherence: Inexact[Array, " n"]) -> Float[Array, " n"]:
    """The variance of exp(i phase)."""
    return jnp.maximum(1 - energy(coherence), 0)


def _pairs(A: Inexact[Array, "L c"]) -> Inexact[Array, "LL c"]:
    return (A[:, None] * A.conj()).reshape(-1, A.shape[1])
