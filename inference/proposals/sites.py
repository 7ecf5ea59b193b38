"""One round of expectation propagation (Minka, 2001) on x = q exp(i phase) h, with unit noise.

Each device's prior is a spike at zero and a slab, its predicted channel. A Gaussian site stands in
for it. A round unmixes the block under all sites, takes out each device's own to leave its cavity,
weighs spike against slab there, and asks for the site that gives x the same mean and variance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import i0e, i1e
from jaxtyping import Array, Float, Inexact

from ...models.support.arrays import adjoint
from ..beliefs.factoring import one_at_a_time
from ..beliefs.gaussian import energy
from ..beliefs.unmixing import Unmixed, freedom, paired, stacked, superposed, unmix, unpaired

# A variance this far under the noise stands for none, where a formula divides by it.
TINY = 1e-30


class Slab(NamedTuple):
    """Each predicted channel, with its `variances` along its own `axes` unless d = 1.

    Under phase noise it is known up to a phase, whose E exp(i phase) is its `coherence`. `joint`
    is the covariance of all devices, if it is kept.
    """

    mean: Inexact[Array, "G N d m"]
    variances: Float[Array, "G N d 1"]
    axes: Inexact[Array, "G N d d"] | None = None
    coherence: Inexact[Array, " N"] | None = None
    joint: Inexact[Array, "G N N"] | None = None

    def turned(self, vectors: Inexact[Array, "G N d m"], back: bool = False) -> Array:
        if self.axes is None:
            return vectors
        return (self.axes if back else adjoint(self.axes)) @ vectors


class Sites(NamedTuple):
    """x = mean + gain (h - E h) + noise of `variance`. Independent devices need no gain."""

    mean: Inexact[Array, "G N d m"]
    variance: Float[Array, "G N 1 1"]
    gain: Inexact[Array, "N 1 1"]


class Cavity(NamedTuple):
    """What the others leave of a device: h has the `slab`, and `mean` is x in noise of `variance`.

    Where errors are correlated, those of the others add `leak` (h - E h) to the mean.
    """

    slab: Slab
    mean: Inexact[Array, "G N d m"]
    variance: Float[Array, "G N 1 1"]
    leak: Any = 0.0

    @property
    def if_silent(self) -> Float[Array, "G N 1 1"]:
        return self.variance + energy(jnp.asarray(self.leak)) * average(self.slab.variances)


class Sent(NamedTuple):
    """A channel if its device sent: it has moved by P `pull`, and lost P `precision` P of P.

    Both are along the slab's axes. `phasor` is E exp(i phase), and `misfit` is minus the log
    density of the cavity's mean.
    """

    mean: Inexact[Array, "G N d m"]
    variance: Float[Array, "G N 1 1"]
    pull: Inexact[Array, "G N d m"]
    precision: Float[Array, "G N d 1"]
    phasor: Inexact[Array, " N"]
    misfit: Float[Array, " N"]


def slab_of(
    mean: Inexact[Array, "G N d m"],
    cov: Inexact[Array, "G N d d"],
    coherence: Inexact[Array, " N"] | None = None,
    joint: Inexact[Array, "G N N"] | None = None,
) -> Slab:
    if cov.shape[-1] == 1:
        return Slab(mean, jnp.maximum(cov.real, TINY), None, coherence, joint)
    values, axes = one_at_a_time(lambda x: tuple(jnp.linalg.eigh(x)), cov)
    return Slab(mean, jnp.maximum(values, TINY)[..., None], axes, coherence)


def cavities(
    A: Inexact[Array, "L N"],
    y: Inexact[Array, "G L c"],
    slab: Slab,
    sites: Sites,
    rest: Inexact[Array, "G L L"],
) -> tuple[Cavity, Unmixed]:
    """`rest` is the covariance of the devices that are left out.

    Each mode of a channel is one more sender here, with a column of A of its own.
    """
    (blocks, devices), columns = sites.mean.shape[:2], A.shape[1]
    book, means = stacked(A), paired(sites.mean.reshape(len(y), columns, -1))
    residual, variances = y - superposed(book, means, y), sites.variance.reshape(len(y), columns)
    cross = None
    if slab.joint is not None:
        matrix = A * sites.gain[:, 0, 0]
        cross = matrix @ slab.joint
        rest = rest + cross @ adjoint(matrix)
    found = unmix(book, residual, variances, rest)
    found = found._replace(precision=found.precision.reshape(blocks, devices))
    width = 1 / found.precision[..., None, None]
    mean = sites.mean + width * unpaired(found.pull, A).reshape(slab.mean.shape)
    # No cavity is narrower than the noise alone, though rounding may say so.
    least = jnp.broadcast_to(1 / energy(A).sum(axis=0), variances.shape).reshape(width.shape)
    variance = width - sites.variance
    if cross is None:
        return Cavity(slab, mean, jnp.maximum(variance, least)), found
    # With x left free, h learns only from the part of the block that is across its own pilot.
    own, cross, precision = found.whiten @ A, found.whiten @ cross, found.precision[:, None]
    along = (own.conj() * cross).sum(axis=1, keepdims=True) / precision
    across, along = cross - own * along, along[:, 0, :, None, None]
    shift = (adjoint(across) @ found.white)[:, :, None]
    left = slab.variances - energy(across).sum(axis=1)[..., None, None]
    left = jnp.maximum(left, 1e-12 * slab.variances)
    variance = jnp.maximum(variance - energy(along) / left, least)
    moved = slab._replace(mean=slab.mean + shift, variances=left)
    return Cavity(moved, mean + sites.gain * shift, variance, along / left - sites.gain), found


def if_sent(cavity: Cavity, gain: Any = 1.0) -> Sent:
    """The channel is corrected at its likeliest phase. The site's `gain` holds the last one."""
    slab, seen = cavity.slab, cavity.slab.turned(cavity.mean)
    mean, P = slab.turned(slab.mean), slab.variances
    lever = 1 + cavity.leak * (1 if slab.coherence is None else unit(gain).conj())
    lever = jnp.asarray(lever)
    total = cavity.variance + energy(lever) * P
    turn, length, evidence = jnp.ones(mean.shape[1]), 1.0, 0.0
    if slab.coherence is not None:
        turn, length, evidence = phase(slab.coherence, 2 * summed(mean.conj() * seen / total))
    gap = seen * turn.conj()[:, None, None] - mean
    pull, kept = lever.conj() / total * gap, cavity.variance / total
    if slab.coherence is not None:
        # Doubt of the phase matters only for the part that comes from memory.
        share = summed(energy(kept * mean)) / (summed(energy(mean + P * pull)) + TINY)
        turn *= jnp.sqrt(1 - jnp.minimum((1 - length**2) * share, 1))
    moved, precision = slab.turned(mean + P * pull, back=True), energy(lever) / total
    return Sent(moved, average(P * kept), pull, precision, turn, misfit(gap, total) - evidence)


def thinned(
    mean: Array, variance: Array, chance: Float[Array, " N"], phasor: Inexact[Array, " N"]
) -> Sites:
    """The moments of x, which is a Gaussian turned by a random phase, or else zero."""
    p, gain = chance[:, None, None], (chance * phasor)[:, None, None]
    flicker = jnp.maximum(p - energy(gain), 0) * average(energy(mean))
    return Sites(gain * mean, p * variance + flicker, gain)


def quotient(moments: Sites, cavity: Cavity, slab: Slab) -> Sites:
    """The sites that give x these `moments` in the cavity.

    A posterior wider than its cavity would need a negative variance. The site then stops at the
    slab's whole power, and still gives the right mean.
    """
    (mean, variance, gain), silent = moments, cavity.if_silent
    tied, shared = jnp.zeros(()), 0.0
    if slab.joint is not None:
        tied = cavity.leak.conj() * gain * cavity.slab.variances
        shared = energy(gain) * cavity.slab.variances
    room, widest = silent - variance, average(slab.variances + energy(slab.mean))
    exact = (variance * (silent + 2 * tied.real) + energy(tied)) / jnp.where(room > 0, room, 1)
    variance = jnp.maximum(jnp.where(room > 0, jnp.minimum(exact, widest), widest), shared)
    mean += (variance + tied) / (silent + tied.conj()) * (mean - cavity.mean)
    if slab.joint is not None:
        mean -= gain * (cavity.slab.mean - slab.mean)
    return Sites(mean, variance - shared, gain)


def misfit(gap: Inexact[Array, "G N d m"], variances: Float[Array, "G N #d 1"]) -> Array:
    """Minus a log density, less its constant, for each device."""
    squares = energy(gap).sum(axis=-1, keepdims=True)
    return freedom(gap) * summed(squares / variances + gap.shape[-1] * jnp.log(variances))


def average(values: Float[Array, "G N d m"]) -> Float[Array, "G N 1 1"]:
    return values.mean(axis=(-2, -1), keepdims=True)


def summed(values: Inexact[Array, "G N d m"]) -> Inexact[Array, " N"]:
    return values.sum(axis=(0, 2, 3))


def unit(values: Array) -> Array:
    return jnp.where(values == 0, 1, jnp.sign(values))


def phase(coherence: Array, pull: Array) -> tuple[Array, Array, Array]:
    """A von Mises prior times exp(Re(pull exp(-i phase))).

    Gives the likeliest exp(i phase), the length of its mean, and the log evidence over that of
    knowing the likeliest phase.
    """
    squared = jnp.minimum(energy(coherence), 1 - max(1e-9, jnp.finfo(pull.dtype).eps))
    # Banerjee's approximation to the concentration with this coherence.
    prior = coherence * (2 - squared) / (1 - squared)
    turn, before, after = unit(prior + pull), abs(prior), abs(prior + pull)
    evidence = (prior.conj() * turn).real - before + jnp.log(i0e(after) / i0e(before))
    return turn, i1e(after) / i0e(after), evidence
