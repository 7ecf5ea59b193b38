"""How channels move: an autoregression for each device, turned by a phase that may walk."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Inexact

from ..blocks import BlockModel, at_slot
from ..support.arrays import product
from ..support.errors import InputError
from ..support.sites import supplied
from ..system import System


def draw_channels(
    system: System | BlockModel,
    slots: int,
    h0: Inexact[Array, "K M"] | None = None,
    h: Inexact[Array, "T K M"] | None = None,
) -> Inexact[Array, "*R T K M"]:
    """The channels, as the sites `h0` and `h`, and under phase noise `phase` (T, K).

    They are computed from the standard normal sites `acquisition`, `start`, `drive` and
    `phase_drive`, in which samplers move well. Whatever is given is used in place of a draw.

    Under a delay spread or Doppler, the result has a leading axis of modes, as a given `h` may.
    The first is the site `h`, and the others come from `mode_start` and `mode_drive`.
    """
    model = system.blocks
    (blocks, rows, columns), K = model.layout, model.devices
    h0, h = _given("h0", h0), _given("h", h)
    if h0 is None:
        h0 = acquired_estimates(model, _white("acquisition", (blocks, K, rows, columns), model))
    h0 = jnp.reshape(h0, (K, model.antennas))
    numpyro.deterministic("h0", h0)
    turn = copies = None
    if h is not None and model.shapes is not None and h.ndim == 4:
        h, copies = h[0], h[1:]
    if h is None:
        start = _white("start", (blocks, K, model.lags * rows, columns), model)
        drive = _white("drive", (slots, blocks, K, rows, columns), model)
        acquired = model.split(h0).swapaxes(0, 1)
        h = model.join(channel_path(model, acquired, start, drive).swapaxes(1, 2))
        if model.phase_noise is not None:
            turn = jnp.exp(1j * draw_phases(model, slots))[..., None]
            h = h * turn
    h = jnp.reshape(h, (slots, K, model.antennas))
    numpyro.deterministic("h", h)
    if model.shapes is None:
        return h
    if copies is None:
        if turn is None and model.phase_noise is not None:
            raise InputError(
                "A given h does not tell the phase by which the rest of the grid turns. Leave out "
                "h, or phase_noise."
            )
        copies = _copies(model, slots) * (1 if turn is None else turn)
    return jnp.concatenate([h[None], copies])


def _copies(model: BlockModel, slots: int) -> Inexact[Array, "R-1 T K M"]:
    (blocks, rows, columns), K, count = model.layout, model.devices, model.modes - 1
    start = _white("mode_start", (count, blocks, K, model.lags * rows, columns), model)
    drive = _white("mode_drive", (slots, count, blocks, K, rows, columns), model)
    unacquired, zero = never_acquired(model), jnp.zeros((blocks, K, rows, columns))
    paths = jax.vmap(lambda *white: channel_path(unacquired, zero, *white), (0, 1))(start, drive)
    return model.join(paths.swapaxes(2, 3))


def acquired_estimates(
    model: BlockModel, white: Inexact[Array, "G K d m"]
) -> Inexact[Array, "K M"]:
    return model.join((model.acquisition_root @ white).swapaxes(0, 1))


def never_acquired(model: BlockModel) -> BlockModel:
    """For `channel_path` from an h0 of zeros: the law of each mode after the first."""
    return dataclasses.replace(model, initial_root=model.stationary_root)


def channel_path(
    model: BlockModel,
    h0: Inexact[Array, "G K d m"],
    start: Inexact[Array, "G K pd m"],
    drive: Inexact[Array, "T G K d m"],
) -> Inexact[Array, "T G K d m"]:
    """The channels of slots 1 to T, a linear function of h0 and of white `start` and `drive`."""
    slots, past = (jnp.arange(len(drive)), drive), first_past(model, h0, start)
    return jax.lax.scan(lambda past, x: channel_step(model, past, *x), past, slots)[1]


def first_past(
    model: BlockModel, h0: Inexact[Array, "G K d m"], start: Inexact[Array, "G K pd m"]
) -> Inexact[Array, "G K p d m"]:
    """The channels of slot 0 and of the lags before it."""
    past = model.initial_gain @ h0 + model.initial_root @ start
    return past.reshape(*h0.shape[:2], model.lags, *h0.shape[2:]).astype(model.dtype)


def channel_step(
    model: BlockModel, past: Inexact[Array, "G K p d m"], row: Array, white: Array
) -> tuple[Inexact[Array, "G K p d m"], Inexact[Array, "G K d m"]]:
    """The past a slot later, and that slot's channels."""
    h = product(at_slot(model.transition, row), past).sum(axis=2)
    h = h + product(at_slot(model.process_root, row), white)
    return jnp.concatenate([h[:, :, None], past[:, :, :-1]], axis=2), h


def draw_phases(model: BlockModel, slots: int, before: Array | float = 0.0) -> Float[Array, "T K"]:
    """Each device's common phase, which is `before` in the slot before the first.

    A fresh phase is the angle of two normals, so that a sampler meets no edge at pi.
    """
    law = dist.Normal().expand((2, slots, model.devices)).to_event(3)
    first, second = jnp.asarray(numpyro.sample("phase_drive", law))
    fresh = jnp.isinf(jnp.asarray(model.phase_noise))
    walk = jnp.cumsum(jnp.where(fresh, 0, jnp.asarray(model.phase_noise)) * first, axis=0)
    phase = jnp.where(fresh, jnp.arctan2(second, first), before + walk)
    numpyro.deterministic("phase", phase)
    return phase


def _given(name: str, value: Array | None) -> Array | None:
    """`value`, or else what a handler supplies, which may be in a real and an imaginary part."""
    value = supplied(name) if value is None else value
    if value is None and (real := supplied(f"{name}_real")) is not None:
        return real + 1j * supplied(f"{name}_imag")
    return value


def _white(name: str, shape: tuple[int, ...], model: BlockModel) -> Array:
    """A site of unit variance. Samplers move in real space, so a complex value is two reals."""
    shape = (2, *shape) if model.complex_valued else shape
    draw = jnp.asarray(numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape))))
    return (draw[0] + 1j * draw[1]) / math.sqrt(2) if model.complex_valued else draw
