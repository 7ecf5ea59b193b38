"""A sender's channel before a slot and after it, in blocks (G, d, m) and in units of the noise.

A device is silent, or its channel is a slab: CN(mean, cov) turned by a von Mises phase.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import NDArray
from scipy import special

from ...models.support.arrays import adjoint

Vectors = Complex[np.ndarray, "G n d m"]
Matrices = Complex[np.ndarray, "G n d d"]

# A phase with this concentration is known.
_SUREST = 1e7


class Slabs(NamedTuple):
    """`phasor` is the mean of the turn: 1 for a known phase, and 0 for a fresh one.

    `real` channels have half the degrees of freedom, and so give half the evidence.
    """

    mean: Vectors
    cov: Matrices
    phasor: Complex[np.ndarray, " n"]
    log_odds: Float[np.ndarray, " n"]
    real: bool = False

    def of(self, devices: np.ndarray) -> Self:
        blocks = self.mean[:, devices], self.cov[:, devices]
        return type(self)(*blocks, self.phasor[devices], self.log_odds[devices], self.real)

    def within(self, span: Complex[np.ndarray, "M r"]) -> Self:
        """Dense slabs along these orthonormal directions."""
        (M, r), back = span.shape, adjoint(span)
        # One tall product is quicker than one for each device.
        half = (self.cov.reshape(-1, M) @ span).reshape(1, -1, M, r)
        return self._replace(mean=(flat(self.mean) @ back.T)[None, ..., None], cov=back @ half)

    def spherical(self) -> tuple[Complex[np.ndarray, "n M"], Float[np.ndarray, " n"]]:
        """The mean, and the variance at an antenna, with that of the phase."""
        mean = flat(self.mean)
        spread = (1 - abs(self.phasor) ** 2) * power(mean).mean(axis=1)
        return self.phasor[:, None] * mean, spread + diagonal(self.cov).mean(axis=(0, 2))


class Likelihood(NamedTuple):
    """What a slot says of each channel h: exp(2 Re(h^H shift) - h^H precision h)."""

    precision: Matrices
    shift: Vectors

    def of(self, devices: np.ndarray) -> Self:
        return type(self)(self.precision[:, devices], self.shift[:, devices])


class Posterior(NamedTuple):
    """The log odds that a device sent, and the rest if it did.

    The channel's mean is then `phasor mean + cov pull`. Given the phase, its covariance is
    `cov - cov loss cov`, and the part of the mean that turns with the phase is `mean - cov drag`.
    """

    log_odds: Float[np.ndarray, " n"]
    phasor: Complex[np.ndarray, " n"]
    pull: Vectors
    drag: Vectors
    loss: Matrices

    def of(self, devices: np.ndarray) -> Self:
        return type(self)(*(x[devices] for x in self[:2]), *(x[:, devices] for x in self[2:]))

    def moments(self, slabs: Slabs) -> tuple[Vectors, Matrices]:
        turning = slabs.mean - times(slabs.cov, self.drag)
        mean = each(self.phasor) * slabs.mean + times(slabs.cov, self.pull)
        cov = slabs.cov - times(times(slabs.cov, self.loss), slabs.cov)
        return mean, cov + outer(turning * each(phase_spread(self.phasor)))


def weigh(slabs: Slabs, seen: Likelihood) -> Posterior:
    """Spike against slab, with the phase integrated out."""
    rows, columns = slabs.mean.shape[-2:]
    widened = times(seen.precision, slabs.cov) + np.eye(rows, dtype=np.float32)
    solved = solve(widened, np.concatenate([seen.shift, seen.precision], axis=-1))
    shift, loss = solved[..., :columns], solved[..., columns:]
    drag = times(loss, slabs.mean)

    length = abs(slabs.phasor)
    before = slabs.phasor * (2 - length**2) / np.maximum(1 - length**2, 1 / _SUREST)
    after = before + 2 * inner(slabs.mean, shift)
    old, new = abs(before), abs(after)
    volume = np.log(abs(widened[..., 0, 0])) if rows == 1 else np.linalg.slogdet(widened)[1]
    evidence = (
        np.real(inner(seen.shift, times(slabs.cov, shift)) - inner(slabs.mean, drag))
        - columns * volume.sum(axis=0)
        + (new - old + np.log(special.i0e(new) / special.i0e(old)))
    )
    phasor = np.exp(1j * np.angle(after)) * special.i1e(new) / special.i0e(new)
    log_odds = slabs.log_odds + evidence / (1 + slabs.real)
    return Posterior(log_odds, phasor, shift - each(phasor) * drag, drag, loss)


def phase_spread(phasor: Complex[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return np.sqrt(np.maximum(1 - abs(phasor) ** 2, 0))


def each(values: np.ndarray) -> np.ndarray:
    """One value a device, to multiply blocks by without leaving single precision."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)[:, None, None]


def times(matrices: np.ndarray, others: np.ndarray) -> np.ndarray:
    return matrices * others if matrices.shape[-1] == 1 else matrices @ others


def solve(matrices: np.ndarray, others: np.ndarray) -> np.ndarray:
    return others * (1 / matrices) if matrices.shape[-1] == 1 else np.linalg.solve(matrices, others)


def outer(vectors: Vectors) -> Matrices:
    """The covariance that the columns share."""
    if vectors.shape[-1] == 1:
        return vectors * adjoint(vectors)
    return vectors @ adjoint(vectors) / vectors.shape[-1]


def inner(left: Vectors, right: Vectors) -> Complex[NDArray[np.complex128], " n"]:
    return np.vecdot(flat(left), flat(right)).astype(complex)


def power(values: Any) -> np.ndarray:
    return values.real**2 + values.imag**2


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.real(matrices.diagonal(0, -2, -1))


def flat(vectors: Vectors) -> Complex[np.ndarray, "n M"]:
    blocks, devices, rows, columns = vectors.shape
    return vectors.swapaxes(0, 1).reshape(devices, blocks * rows * columns)


def in_blocks(channels: Complex[np.ndarray, "n M"], layout: tuple[int, ...]) -> Vectors:
    return channels.reshape(len(channels), *layout).swapaxes(0, 1)


def block_part(cov: Complex[np.ndarray, "M M"], layout: tuple[int, ...]) -> Matrices:
    """What blocks can hold of a covariance across all antennas, with an axis of one device."""
    if layout[1] > 1:
        return cov[None, None]
    return np.diagonal(cov).reshape(layout).mean(axis=-1)[:, None, :, None]


def whole(cov: Complex[np.ndarray, "G d d"], columns: int) -> Complex[np.ndarray, "M M"]:
    return cov[0] if cov.shape[-1] > 1 else np.diag(np.repeat(cov.ravel(), columns))
