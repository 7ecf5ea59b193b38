"""A cell's belief: one Gaussian a device, or one over all devices where the same ones collide.

Both are a `Gaussian`. The first has a block for each of the G N pairs of a block and a device,
with K = 1. Either is corrected to the moments that a proposal has found for each device.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from ...models.blocks import BlockModel, at_slot
from ...models.support.arrays import adjoint, product
from . import gaussian
from .backward import Moments, Record
from .gaussian import Gaussian, Motion, energy, flatten, unflatten


class Linear(NamedTuple):
    """A slot as a linear observation of the newest channels: its matrix and residual, whitened."""

    matrix: Inexact[Array, "G r N"]
    white: Inexact[Array, "G r m"]


class Correction(NamedTuple):
    """A device's newest channel, of covariance P, moves by P `pull` and loses P `loss` P.

    `loss` is negative where doubt of who sent leaves it wider than it was. In a joint belief,
    `linear` gives the covariances between devices, and all for a device whose `loss` is zero.
    """

    pull: Inexact[Array, "G N d m"]
    loss: Inexact[Array, "G N d d"]
    linear: Linear | None = None


def acquire(model: BlockModel, h0: Inexact[Array, "N M"], joint: bool = False) -> Gaussian:
    if joint:
        return gaussian.acquire(model, h0)
    state = (1, model.lags, model.layout[1])
    acquired = model.split(jnp.reshape(h0, (model.devices, -1))).swapaxes(0, 1)
    mean = product(model.initial_gain, acquired).reshape(-1, *state, model.layout[2])
    cov = jnp.asarray(model.initial_covariance, model.dtype).reshape(-1, *state, *state)
    return Gaussian(mean, cov)


def motion_of(model: BlockModel, belief: Gaussian, slot: Int[Array, ""]) -> Motion:
    if belief.mean.shape[1] > 1:
        return gaussian.motion_of(model, slot)
    A, Q = at_slot(model.transition, slot), at_slot(model.process_noise, slot)
    older = (0, (model.lags - 1) * Q.shape[-1])
    drive = jnp.pad(Q.reshape(-1, *Q.shape[2:]), ((0, 0), older, older))
    return Motion(A.reshape(-1, 1, *A.shape[2:]), drive)


def by_device(model: BlockModel, moments: Moments) -> Moments:
    """Moments of either belief, after any axis of slots, as (G, N, d, m) and (G, N, d, d)."""
    mean, cov = (x.reshape(*x.shape[:-4], -1, model.devices, *x.shape[-2:]) for x in moments)
    return mean, cov


def predicted(
    model: BlockModel, belief: Gaussian, motion: Motion, devices: Int[Array, " n"] | slice
) -> tuple[Moments, Inexact[Array, "G n n"] | None]:
    """These devices' next channels, as `by_device` gives them, and any covariance among them."""
    if belief.mean.shape[1] > 1:
        belief = gaussian.move(belief, motion)
        (mean, cov), joint = gaussian.marginals(belief), belief.cov[:, :, 0, 0, :, 0, 0]
        return (mean[:, devices], cov[:, devices]), joint[:, devices][..., devices]

    def chosen(x: Array) -> Array:
        return x.reshape(-1, model.devices, *x.shape[1:])[:, devices].reshape(-1, *x.shape[1:])

    moments = gaussian.marginals(gaussian.move(*jax.tree.map(chosen, (belief, motion))))
    mean, cov = (x.reshape(model.layout[0], -1, *x.shape[-2:]) for x in moments)
    return (mean, cov), None


def correct(belief: Gaussian, correction: Correction, motion: Motion) -> tuple[Gaussian, Record]:
    """The posterior of a `belief` that `motion` has predicted, and the backward pass's record."""
    (blocks, devices, lags, rows, _), (mean, cov) = belief.mean.shape, flatten(belief)
    pull, loss = (x.reshape(blocks, devices, *x.shape[2:]) for x in correction[:2])
    own = gaussian.device_covariances(belief)[..., 0, :].reshape(blocks, devices, -1, rows)
    if correction.linear is None:
        back = jnp.broadcast_to(jnp.eye(lags * rows, rows), (blocks, lags * rows, rows))
        white, gain = pull[:, 0], product(own, loss)[:, 0]
        matrix = product(loss[:, 0], adjoint(back))
        rest = None
    else:
        (matrix, white), back = correction.linear, None
        gain = cov[..., ::lags] @ adjoint(matrix)
        mean, cov = mean + gain @ white, cov - gain @ adjoint(gain)
        # What is left for each device alone may widen it, which keeps the whole positive.
        weight = jnp.where(own[:, :, 0].real > 0, 1 / own[:, :, 0].real, 0)
        newest, judged = gain[:, ::lags] * weight, loss != 0
        pull = judged * (pull - (newest @ white)[:, :, None])
        loss = judged * jnp.minimum(loss.real - energy(newest).sum(axis=-1)[..., None, None], 0)
        matrix = jnp.zeros_like(adjoint(gain)).at[..., ::lags].set(matrix)
        first = jnp.eye(lags, 1)[None]
        rest = jnp.kron(pull[:, :, 0], first), jnp.kron(loss[:, :, 0], first)
    lost = product(product(own, loss), adjoint(own)).reshape(blocks, devices, *(lags, rows) * 2)
    cov = cov - gaussian.independent_devices(lost).reshape(cov.shape)
    mean = mean + product(own, pull).reshape(mean.shape)
    belief = unflatten(belief, mean, (cov + adjoint(cov)) / 2)
    newest = belief.cov.reshape(blocks, devices, lags, rows, -1)[:, :, 0]
    filtered, moved = gaussian.marginals(belief), motion._replace(drive=None)
    return belief, Record(filtered, newest, moved, matrix, white, gain, jnp.zeros(()), back, rest)
