"""The downlink beam with the most expected power: the top eigenvector of E h h^H."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .gaussian import energy

# Steps of steepest ascent. Where they converge slowly, the eigenvalues are close and little is at
# stake. These leave a beam on rays within 0.2% of the most power on average.
STEPS = 8
# The share of the start that is not the mean, which may be zero, or at right angles to the answer.
_ASTRAY = 0.05


def strongest_beam(
    mean: Inexact[Array, "K MF"],
    cov: Inexact[Array, "K ..."] | None = None,
    basis: Inexact[Array, "M M"] | None = None,
    delay_basis: Inexact[Array, "F F"] | None = None,
    subcarriers: int = 1,
    steps: int = STEPS,
) -> Inexact[Array, "K MF"]:
    """On each subcarrier, the unit vector z with the largest E |z^H h|^2.

    `mean` may have any common phase. `cov` is in a form of `Estimate.h_cov`, in those two bases.
    """
    K, F = len(mean), subcarriers
    mean = jnp.asarray(mean).reshape(K, -1, F).swapaxes(1, 2)
    mean, M = mean if basis is None else mean @ basis.conj(), mean.shape[-1]
    if cov is None or cov.ndim == 1:
        # The same variance in all directions favours none.
        cov, steps = jnp.zeros((K, 1, 1), mean.real.dtype), 1
    elif cov.ndim == 2:
        cov = cov.reshape(K, M, F).swapaxes(1, 2)
        cov = cov if delay_basis is None else abs(delay_basis) ** 2 @ cov
    else:
        cov = jnp.einsum("kafbf->kfab", cov.reshape(K, M, F, M, F))

    def times(z: Array) -> Array:
        spread = cov * z if cov.ndim == 3 else (cov @ z[..., None])[..., 0]
        return spread + mean * _inner(mean, z)

    def ascend(_: Any, both: tuple[Array, Array]) -> tuple[Array, Array]:
        """The best vector in the plane of z and its gradient."""
        z, image = both
        power = _inner(z, image).real
        slope = _unit(image - power * z)
        other = times(slope)
        angle = jnp.arctan2(2 * _inner(slope, image).real, power - _inner(slope, other).real) / 2
        z, image = (
            jnp.cos(angle) * x + jnp.sin(angle) * y for x, y in ((z, slope), (image, other))
        )
        return z / (size := jnp.sqrt(_inner(z, z).real)), image / size

    # Each device has another, so that those of which nothing is known do not all share one beam.
    chirps = np.exp(1j * np.outer(np.arange(1, K + 1), np.arange(M) ** 1.5))[:, None] / M**0.5
    chirps = chirps if jnp.iscomplexobj(mean) else chirps.real
    z = _unit(_unit(mean) + _ASTRAY * chirps.astype(mean.dtype))
    z = jax.lax.fori_loop(0, steps, ascend, (z, times(z)))[0]
    overlap = _inner(z, mean)
    z *= jnp.where(overlap == 0, 1, _unit(overlap))
    return (z if basis is None else z @ basis.T).swapaxes(1, 2).reshape(K, -1)


def _inner(left: Array, right: Array) -> Array:
    return (left.conj() * right).sum(axis=-1, keepdims=True)


def _unit(vectors: Array) -> Array:
    size = jnp.sqrt(energy(vectors).sum(axis=-1, keepdims=True))
    return vectors / jnp.where(size > 0, size, 1)
