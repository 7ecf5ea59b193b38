"""The linear step that every detector of a cell shares: Y = A X + W, with unit noise.

A is (L, N), one pilot a column. Row n of X is q[n] h[n], and has one variance for its c columns.
Only L x L matrices are factored, so the cost is O(N L (L + c)).

XLA is twice as fast on real arrays, so those with an axis of devices are kept real: A `stacked`,
and X `paired`. Real systems pass through both unchanged.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ...models.blocks import BlockModel
from ...models.support.arrays import adjoint, product
from .factoring import whitener
from .gaussian import energy


class Whitened(NamedTuple):
    """A slot's block in coordinates where the noise is white. `y` is zero if it was not observed.

    `whiten` takes a channel to those coordinates, and `log_volume` a density back from them.
    """

    y: Inexact[Array, "G L c"]
    whiten: Inexact[Array, "G d d"]
    observed: Bool[Array, ""]
    log_volume: Float[Array, ""]


class Unmixed(NamedTuple):
    """With C the block's covariance and E its residual: a^H C^-1 a, a^H C^-1 E paired, log N(E).

    `whiten` is W with W^H W = C^-1, and `white` is W E.
    """

    precision: Float[Array, "G N"]
    pull: Float[Array, "G N 2c"]
    log_lik: Float[Array, ""]
    whiten: Inexact[Array, "G L L"]
    white: Inexact[Array, "G L c"]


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


def stacked(A: Inexact[Array, "L N"]) -> Float[Array, "2L N"]:
    return jnp.concatenate([A.real, A.imag]) if jnp.iscomplexobj(A) else A


def as_real(matrix: Inexact[Array, "L L"]) -> Float[Array, "2L 2L"]:
    """What does to stacked pilots as `matrix` does to pilots."""
    if not jnp.iscomplexobj(matrix):
        return matrix
    return jnp.concatenate([stacked(matrix), stacked(1j * matrix)], axis=1)


def paired(values: Inexact[Array, "*rest c"]) -> Float[Array, "*rest 2c"]:
    """Each complex value as two real ones, which have its variance."""
    if not jnp.iscomplexobj(values):
        return values
    return math.sqrt(2) * jnp.stack([values.real, values.imag], -1).reshape(*values.shape[:-1], -1)


def unpaired(values: Float[Array, "*rest 2c"], like: Array) -> Inexact[Array, "*rest c"]:
    if not jnp.iscomplexobj(like):
        return values
    return jax.lax.complex(values[..., ::2], values[..., 1::2]) * math.sqrt(0.5)


def superposed(
    A: Float[Array, "2L N"], X: Float[Array, "G N 2c"], like: Array
) -> Inexact[Array, "G L c"]:
    """A X."""
    parts = unpaired(A @ X, like)
    if not jnp.iscomplexobj(like):
        return parts
    return parts[:, : len(A) // 2] + 1j * parts[:, len(A) // 2 :]


def matched(A: Float[Array, "2L N"], Z: Inexact[Array, "L c"]) -> Float[Array, "N 2c"]:
    """A^H Z."""
    return A.T @ paired(jnp.concatenate([Z, -1j * Z]) if jnp.iscomplexobj(Z) else Z).astype(A.dtype)


def covariance(
    A: Float[Array, "2L N"], variances: Float[Array, " N"], like: Array
) -> Inexact[Array, "L L"]:
    """A diag(variances) A^H."""
    C, L = (A * variances) @ A.T, len(A) // 2
    if not jnp.iscomplexobj(like):
        return C
    return jax.lax.complex(C[:L, :L] + C[L:, L:], C[L:, :L] - C[:L, L:])


def covariance_whitener(
    A: Float[Array, "2L N"], variances: Float[Array, " N"], like: Array, rest: Any = 0.0
) -> tuple[Inexact[Array, "L L"], Float[Array, ""]]:
    """W with W^H W = (I + A diag(variances) A^H + rest)^-1, and that covariance's log det."""
    C = covariance(A, variances, like)
    W, log_det = whitener(jnp.eye(len(C)) + C + rest)
    return W.astype(C.dtype), log_det


def examine(
    A: Float[Array, "2L N"], whiten: Inexact[Array, "G L L"], white: Inexact[Array, "G L c"]
) -> tuple[Float[Array, "G N"], Float[Array, "G N 2c"]]:
    """The precision and the pull of any pilots, whether or not the covariance has counted them."""

    def one_block(block: tuple[Array, Array]) -> tuple[Array, Array]:
        W, white = block
        pilots = A.T @ as_real(W).astype(A.dtype).T
        return jnp.vecdot(pilots, pilots), matched(A, adjoint(W) @ white)

    # Block by block, so that memory holds one whitened pilot book.
    return jax.lax.map(one_block, (whiten, white))


def unmix(
    A: Float[Array, "2L N"],
    residual: Inexact[Array, "G L c"],
    variances: Float[Array, "G N"],
    rest: Inexact[Array, "G L L"] | None = None,
) -> Unmixed:
    """`rest` is what the block's covariance holds besides the noise and these devices."""
    blocks = variances, jnp.zeros(len(variances)) if rest is None else rest
    W, log_det = jax.lax.map(lambda x: covariance_whitener(A, x[0], residual, x[1]), blocks)
    white, weight = W @ residual, freedom(residual)
    spread = energy(white).sum() + white.shape[-1] * log_det.sum()
    log_lik = -weight * (spread + residual.size * math.log(math.pi / weight))
    return Unmixed(*examine(A, W, white), log_lik, W, white)
