"""The linear step that every detector of a cell shares: Y = A X + W, with unit noise.

A is (L, N), one pilot a column. Row n of X is q[n] h[n], and has one variance for its c columns.
Only L x L matrices are factored, so the cost is O(N L (L + c)).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ....models.blocks import BlockModel
from ....models.support.arrays import adjoint, product
from ...core.factoring import whitener
from ...core.gaussian import energy


class Whitened(NamedTuple):
    """A slot's block in coordinates where the noise is white. `y` is zero if it was not observed.

    `whiten` takes a channel to those coordinates, and `log_volume` a density back from them.
    """

    y: Inexact[Array, "G L c"]
    whiten: Inexact[Array, "G d d"]
    observed: Bool[Array, ""]
    log_volume: Float[Array, ""]


class Unmixed(NamedTuple):
    """With C the block's covariance and E its residual: a^H C^-1 a, a^H C^-1 E, and log N(E)."""

    precision: Float[Array, "G N"]
    pull: Inexact[Array, "G N c"]
    log_lik: Float[Array, ""]


def pilots_of(model: BlockModel) -> Inexact[Array, "L N"]:
    """One shared pilot is the case L = 1."""
    shared = jnp.ones((1, model.devices))
    return jnp.asarray(shared if model.pilots is None else model.pilots, model.dtype)


def freedom(values: Array) -> float:
    """A real value has half a complex one's weight in a log density."""
    return 1.0 if jnp.iscomplexobj(values) else 0.5


def whitened(model: BlockModel, y: Inexact[Array, "M ..."], R: Inexact[Array, "G d d"]) -> Whitened:
    observed = ~jnp.isnan(y).any()
    symbols = model.split(jnp.where(observed, y, 0).reshape(model.antennas, -1).T).swapaxes(0, 1)
    whiten, log_det = whitener(R)
    white = product(whiten[:, None], symbols)
    log_volume = -freedom(white) * white.shape[1] * white.shape[3] * log_det.sum()
    return Whitened(white.reshape(*white.shape[:2], -1), whiten, observed, log_volume)


def covariance_whitener(
    A: Inexact[Array, "L N"], variances: Float[Array, " N"]
) -> tuple[Inexact[Array, "L L"], Float[Array, ""]]:
    """W with W^H W = (I + A diag(variances) A^H)^-1, and that covariance's log determinant."""
    return whitener(jnp.eye(len(A)) + (A * variances) @ adjoint(A))


def unmix(
    A: Inexact[Array, "L N"], residual: Inexact[Array, "G L c"], variances: Float[Array, "G N"]
) -> Unmixed:
    def one_block(residual: Array, variances: Array) -> tuple[Array, Array, Array]:
        W, log_det = covariance_whitener(A, variances)
        pilots, white = adjoint(A) @ adjoint(W), W @ residual
        spread = energy(white).sum() + white.shape[1] * log_det
        return energy(pilots).sum(axis=1), pilots @ white, spread

    # Block by block, so that memory holds one whitened pilot book.
    precision, pull, spread = jax.lax.map(lambda x: one_block(*x), (residual, variances))
    weight = freedom(residual)
    constant = residual.size * math.log(math.pi / weight)
    return Unmixed(precision, pull, -weight * (spread.sum() + constant))
