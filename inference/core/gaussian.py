"""A Gaussian belief over all devices, in block form: the Kalman filter on any structure.

Axes: G blocks, K devices, p lags, d rows and m columns (see `models.blocks`). The m columns of
the mean are independent and share the covariance. A complex mean is circular.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...models.blocks import BlockModel, at_slot, to_form
from .factoring import whitener
from .interface import Estimate


class Gaussian(NamedTuple):
    mean: Inexact[Array, "G K p d m"]
    cov: Inexact[Array, "G K p d K p d"]


class Pilot(NamedTuple):
    """One slot's y and R in block form. `y` is zero where there is no observation."""

    y: Inexact[Array, "G d m"]
    noise: Inexact[Array, "G d d"]
    observed: Bool[Array, ""]


def adjoint(matrices: Inexact[Array, "*batch a b"]) -> Inexact[Array, "*batch b a"]:
    return matrices.conj().swapaxes(-1, -2)


def product(left: Inexact[Array, "*batch a b"], right: Inexact[Array, "*batch b c"]) -> Array:
    """A matrix product. With b = 1 it broadcasts, which XLA fuses with its neighbours."""
    return left * right if left.shape[-1] == 1 else left @ right


def energy(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def flatten(belief: Gaussian) -> tuple[Inexact[Array, "G n m"], Inexact[Array, "G n n"]]:
    """The mean and covariance as matrices of n = K p d rows."""
    blocks, size = len(belief.mean), math.prod(belief.mean.shape[1:4])
    return belief.mean.reshape(blocks, size, -1), belief.cov.reshape(blocks, size, size)


def unflatten(
    like: Gaussian, mean: Inexact[Array, "G n m"], cov: Inexact[Array, "G n n"]
) -> Gaussian:
    return Gaussian(mean.reshape(like.mean.shape), cov.reshape(like.cov.shape))


def independent_devices(covariances: Inexact[Array, "G K p d p d"]) -> Array:
    """The joint covariance (G, K, p, d, K, p, d) of independent devices."""
    identity = jnp.eye(covariances.shape[1], dtype=bool)[:, None, None, :, None, None]
    return jnp.where(identity, covariances[:, :, :, :, None], 0)


def device_covariances(belief: Gaussian) -> Inexact[Array, "G K p d p d"]:
    return jnp.moveaxis(jnp.diagonal(belief.cov, axis1=1, axis2=4), -1, 1)


def acquire(model: BlockModel, h0: Inexact[Array, "K M"]) -> Gaussian:
    """The belief at slot 0."""
    blocks, rows, _ = model.layout
    state = (blocks, model.devices, model.lags, rows)
    mean = product(model.initial_gain, model.split(h0).swapaxes(0, 1))
    cov = jnp.asarray(model.initial_covariance, model.dtype).reshape(*state, *state[2:])
    return Gaussian(mean.reshape(*state, -1), independent_devices(cov))


def receive(model: BlockModel, y: Inexact[Array, " M"], slot: Int[Array, ""]) -> Pilot:
    observed = ~jnp.isnan(y).any()
    return Pilot(model.split(jnp.where(observed, y, 0)), at_slot(model.noise, slot), observed)


def predict(model: BlockModel, belief: Gaussian, slot: Int[Array, ""]) -> Gaussian:
    """m <- A m and P <- A P A^H + Q. A 1 x 1 parameter acts as that multiple of the identity."""
    A, Q = at_slot(model.transition, slot), at_slot(model.process_noise, slot)
    state = belief.mean.shape[:4]
    size = math.prod(state[1:])

    def left_multiply(cov: Array) -> Array:
        return _advance(A, cov.reshape(*state, size)).reshape(-1, size, size)

    if A.shape[-3:] == (1, 1, 1):
        scale = jnp.repeat(A.reshape(state[:2]), state[3], axis=1)
        cov = flatten(belief)[1] * (scale[:, :, None] * scale.conj()[:, None])
    else:
        cov = left_multiply(adjoint(left_multiply(belief.cov)))
    drive = process_covariance(Q, model.lags, state[3])
    cov = (cov + adjoint(cov)) / 2 + drive.reshape(cov.shape)
    return unflatten(belief, _advance(A, belief.mean), cov)


def process_covariance(Q: Inexact[Array, "G K d d"], lags: int, rows: int) -> Array:
    """Q as a joint covariance (G, K, p, d, K, p, d): it drives the newest lag only."""
    Q = Q if Q.shape[-1] == rows else Q * jnp.eye(rows)
    older = (0, lags - 1)
    padding = ((0, 0), (0, 0), older, (0, 0), older, (0, 0))
    return independent_devices(jnp.pad(Q[:, :, None, :, None], padding))


def transition_matrix(A: Inexact[Array, "G K p d d"]) -> Inexact[Array, "G n n"]:
    """The matrix that advances a block's whole state."""
    size = math.prod(A.shape[1:4])
    identity = jnp.broadcast_to(jnp.eye(size).reshape(*A.shape[1:4], size), (*A.shape[:4], size))
    return _advance(A, identity).reshape(-1, size, size)


def _advance(A: Inexact[Array, "G K p d d"], past: Inexact[Array, "G K p d c"]) -> Array:
    terms = [product(A[:, :, lag], past[:, :, lag]) for lag in range(A.shape[2])]
    newest = sum(terms[1:], terms[0])
    return jnp.concatenate([newest[:, :, None], past[:, :, :-1]], axis=2)


def log_density(pilot: Pilot, distance: Array, log_det: Array) -> Array:
    """log N(y), from the squared whitened residual and log det S, each summed over blocks."""
    spread = distance + pilot.y.shape[-1] * log_det
    if jnp.iscomplexobj(pilot.y):
        return jnp.where(pilot.observed, -spread - pilot.y.size * math.log(math.pi), 0.0)
    return jnp.where(pilot.observed, -(spread + pilot.y.size * math.log(2 * math.pi)) / 2, 0.0)


def weighted_sum(weights: Float[Array, " K"], values: Array, axis: int) -> Array:
    """sum_k weights[k] values[k] along `axis`. Few terms are unrolled, so that XLA fuses them."""
    values = jnp.moveaxis(values, axis, 0)
    if len(weights) > 8:
        return jnp.tensordot(weights, values, axes=1)
    terms = [weights[k] * values[k] for k in range(len(weights))]
    return sum(terms[1:], terms[0])


def _stored(values: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """`values` exactly. XLA works a sum out again for each reader, but stores a quotient."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(_stored(values.real), _stored(values.imag))
    return values / jnp.where(values == 0, 2, 1)


def correct(
    belief: Gaussian, pilot: Pilot, q: Float[Array, " K"]
) -> tuple[Gaussian, Float[Array, ""]]:
    """Condition on y = sum_k q[k] h[k] + w. Returns the posterior and log p(y)."""
    q = jnp.where(pilot.observed, q, 0.0)
    cross = weighted_sum(q, belief.cov[..., 0, :], axis=4)
    whiten, log_det = whitener(weighted_sum(q, cross[:, :, 0], axis=1) + pilot.noise)
    white = product(whiten, pilot.y - weighted_sum(q, belief.mean[:, :, 0], axis=1))
    gain = product(cross.reshape(len(cross), -1, cross.shape[-1]), adjoint(whiten))
    (mean, cov), white, gain = flatten(belief), _stored(white), _stored(gain)
    posterior = unflatten(belief, mean + product(gain, white), cov - product(gain, adjoint(gain)))
    return posterior, log_density(pilot, energy(white).sum(), log_det.sum())


def report(
    model: BlockModel,
    mean: Inexact[Array, "G K d m"],
    covariances: Inexact[Array, "G K d d"],
    q_prob: Float[Array, " K"],
    log_lik: Float[Array, ""],
) -> Estimate:
    """An estimate, from the newest channels' mean and each device's covariance."""
    h_mse = mean.shape[-1] * jnp.trace(covariances, axis1=-2, axis2=-1).real.sum(axis=0)
    return Estimate(model.join(mean.swapaxes(0, 1)), h_mse, q_prob, log_lik, to_form(covariances))


def marginals(belief: Gaussian) -> tuple[Inexact[Array, "G K d m"], Inexact[Array, "G K d d"]]:
    """The mean and covariance of each device's newest channel."""
    return belief.mean[:, :, 0], device_covariances(belief)[:, :, 0, :, 0]
