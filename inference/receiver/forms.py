"""Channels by device, as the blocks exchange them, and in the block layout of the beliefs.

A covariance by device is (n, R) times the identity, (n, R, M) diagonal, or (n, R, M, M). In
blocks, a channel's R modes are further blocks, and run fastest.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...models.support.arrays import adjoint
from ..beliefs.gaussian import energy
from ..proposals.matrix_sites import Moments, Slabs, Vectors
from .slot import Prediction

ISOTROPIC, DIAGONAL, WHOLE = 2, 3, 4


def in_form(covariance: Array, form: int, antennas: int) -> Array:
    """In the form of that rank. A simpler one keeps the diagonal, or its mean."""
    if covariance.ndim == form:
        return covariance
    diagonal = covariance[..., None] if covariance.ndim == ISOTROPIC else covariance
    diagonal = jnp.diagonal(diagonal, 0, -2, -1).real if covariance.ndim == WHOLE else diagonal
    if form == ISOTROPIC:
        return diagonal.mean(axis=-1)
    diagonal = jnp.broadcast_to(diagonal, (*diagonal.shape[:2], antennas))
    return diagonal if form == DIAGONAL else diagonal[..., None] * jnp.eye(antennas, dtype="c8")


def in_blocks(mean: Complex[Array, "n R M"], covariance: Array) -> Moments:
    n = len(mean)
    if covariance.ndim == WHOLE:
        return Moments(mean.swapaxes(0, 1)[..., None], covariance.swapaxes(0, 1))
    cov = covariance.T.reshape(-1, n, 1, 1).astype(mean.dtype)
    if covariance.ndim == DIAGONAL:
        return Moments(mean.T.reshape(-1, n, 1, 1), cov)
    return Moments(mean.swapaxes(0, 1)[:, :, None], cov)


def by_device(vectors: Vectors, modes: int) -> Complex[Array, "n R M"]:
    blocks, n = vectors.shape[:2]
    by_mode = vectors.reshape(blocks // modes, modes, n, -1).transpose(2, 1, 0, 3)
    return by_mode.reshape(n, modes, -1)


def slabs_of(prediction: Prediction) -> Slabs:
    moments = in_blocks(prediction.mean, prediction.covariance)
    return Slabs(*moments, prediction.coherence, prediction.log_odds)


def transformed(
    matrix: Complex[Array, "r M"], cov: Complex[Array, "*batch M M"]
) -> Complex[Array, "*batch r r"]:
    """`matrix` cov `matrix`^H, for Hermitian `cov`, as two tall products."""
    return adjoint(cov @ adjoint(matrix)) @ adjoint(matrix)


def along(
    axes: Complex[Array, "M r"], cov: Complex[Array, "*batch M M"]
) -> Float[Array, "*batch r"]:
    """The variances along these directions."""
    return jnp.maximum((axes.conj() * (cov @ axes)).real.sum(axis=-2), 0)


def trace(matrices: Complex[Array, "*batch d d"]) -> Float[Array, "*batch"]:
    return jnp.trace(matrices, axis1=-2, axis2=-1).real


def spherical(prediction: Prediction, devices: Array) -> tuple[Array, Float[Array, "k R"]]:
    """These devices' means, and their variances at an antenna with that of the phase."""
    mean, coherence = prediction.mean[devices], prediction.coherence[devices, None]
    variance = in_form(prediction.covariance, ISOTROPIC, mean.shape[-1])[devices]
    doubt = jnp.maximum(1 - energy(coherence), 0) * energy(mean).mean(axis=-1)
    return coherence[..., None] * mean, variance + doubt
