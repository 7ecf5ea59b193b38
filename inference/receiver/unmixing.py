"""The pilots as a linear observation of every device's channel, each under a Gaussian site.

A site is a whole covariance, so that of the pilots has a row for each symbol and direction.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from ...models.support.arrays import adjoint
from .slabs import (
    Likelihood,
    Matrices,
    Slabs,
    Vectors,
    diagonal,
    each,
    flat,
    in_blocks,
    inner,
    outer,
    power,
    solve,
    times,
)


class Unmixed(NamedTuple):
    """The gradient and the curvature of the pilots' log density in each site's mean.

    `noise_ratio` is the noise that the sites leave, over the assumed.
    """

    pull: Vectors
    gain: Matrices
    noise_ratio: float

    def of(self, devices: np.ndarray) -> Self:
        return type(self)(self.pull[:, devices], self.gain[:, devices], self.noise_ratio)

    def cavities(self, mean: Vectors, cov: Matrices) -> Likelihood:
        """What the pilots say of each device under the others' sites: its own is taken out."""
        own = np.eye(cov.shape[-1], dtype=np.float32) - times(self.gain, cov)
        both = np.concatenate([self.pull + times(self.gain, mean), self.gain], axis=-1)
        solved, columns = solve(own, both), mean.shape[-1]
        return Likelihood(solved[..., columns:], solved[..., :columns])

    def rough_evidence(
        self, slabs: Slabs, site_mean: Vectors, chance: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, " n"]:
        """The log likelihood ratios, if each slab's power lay evenly in its effective rank.

        They err more as that rank grows, so each of its dimensions is given a nat.
        """
        square, pull = slabs.cov + outer(slabs.mean), self.pull + times(self.gain, site_mean)
        heard = times(self.gain, square)
        total = diagonal(heard).sum(axis=(0, 2)) + 1e-12
        snr = abs(np.einsum("gnij,gnji->n", heard, heard)) / total + 1e-12
        # The device's own site was among the noise.
        others = 1 - np.minimum(chance * snr, 0.9)
        fit = inner(pull, times(square, pull)).real / (others * (others + snr))
        return fit - total / snr * (np.log1p(snr / others) - 1)


def unmix(
    pilots: Complex[np.ndarray, "L n"], y: Vectors, noise: Matrices, mean: Vectors, cov: Matrices
) -> Unmixed:
    """The pilots under sites of this `mean` and `cov`."""
    (G, n, d, m), L = mean.shape, len(pilots)
    pairs = _pairs(pilots)
    inverse = _inverse(_covariance(pairs, cov, noise))
    residual = y.reshape(G, L, d * m) - pilots @ mean.reshape(G, n, d * m)
    white = inverse @ residual.reshape(G, L * d, m)
    pull = (adjoint(pilots) @ white.reshape(G, L, d * m)).reshape(mean.shape)
    by_pair = inverse.reshape(G, L, d, L, d).swapaxes(2, 3).reshape(G, L * L, d * d)
    gain = (adjoint(pairs.reshape(L * L, n)) @ by_pair).reshape(cov.shape)
    return Unmixed(pull, gain, float(power(white).sum() / (m * diagonal(inverse).sum())))


def innovation(
    pilots: Complex[np.ndarray, "L N"],
    y: Complex[np.ndarray, "M L"],
    prior: Slabs,
    chance: Float[np.ndarray, " N"],
) -> Complex[np.ndarray, "M L"]:
    """The pilots less their prediction, whitened, given these chances of having sent."""
    likely = np.flatnonzero(chance > 1e-4)
    pilots, (mean, cov) = pilots[:, likely], thinned(prior.of(likely), chance[likely])
    (G, _, d, m), L = mean.shape, len(pilots)
    root = np.linalg.cholesky(_covariance(_pairs(pilots), cov.astype(complex), np.eye(d)))
    residual = in_blocks(y.T - pilots @ flat(mean), (G, d, m)).reshape(G, L * d, m)
    return flat(np.linalg.solve(root, residual).reshape(G, L, d, m)).T


def thinned(slabs: Slabs, chance: Float[np.ndarray, " n"]) -> tuple[Vectors, Matrices]:
    """The moments of a channel that is there with this chance, and is zero otherwise."""
    share = chance * slabs.phasor
    spread = np.sqrt(np.maximum(chance - abs(share) ** 2, 0))
    return each(share) * slabs.mean, each(chance) * slabs.cov + outer(slabs.mean * each(spread))


def _pairs(pilots: Complex[np.ndarray, "L n"]) -> Complex[np.ndarray, "L L n"]:
    return pilots[:, None] * pilots.conj()


def _covariance(
    pairs: Complex[np.ndarray, "L L n"], cov: Matrices, noise: np.ndarray
) -> Complex[np.ndarray, "G Ld Ld"]:
    """That of the pilots' block: a sum of Kronecker products."""
    (G, n, d, _), L = cov.shape, len(pairs)
    total = (pairs.reshape(L * L, n) @ cov.reshape(G, n, d * d)).reshape(G, L, L, d, d)
    total[:, range(L), range(L)] += noise
    return total.swapaxes(2, 3).reshape(G, L * d, L * d)


def _inverse(matrices: Complex[np.ndarray, "G n n"]) -> Complex[np.ndarray, "G n n"]:
    """For one large matrix, NumPy's LU in double precision would be four times the work."""
    if len(matrices) == 1:
        routines: Any = linalg
        root, failed = routines.lapack.cpotrf(matrices[0].T, lower=True)
        if not failed:
            # A fifth quicker than `cpotri`, whose triangular inverse is slow at these sizes.
            identity = np.eye(len(root), dtype=root.dtype, order="F")
            root = routines.blas.ctrsm(1, root, identity, side=1, lower=True, overwrite_b=True)
            lower = routines.lapack.clauum(root, lower=True, overwrite_c=True)[0]
            full = lower.T + lower.conj()
            np.fill_diagonal(full, lower.diagonal().real)
            return full[None]
    return np.linalg.inv(matrices)
