"""Between a `System` and what the learning receiver keeps: a warm start, and a saved model."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....models.blocks import structure_of, to_blocks
from ....models.parts.fields import KINDS_OF_SLOT
from ....models.support.arrays import adjoint
from ....models.system import System
from ..link import spreads_of
from ..radio import Radio, RadioMemory
from .directions import LAST
from .learned import FORGOTTEN, Memory, Start

# Noise whose eigenvalues spread further than this is saved as a matrix.
_COLOURED = 3.0


def start_of(system: System) -> tuple[Radio, Start]:
    model: Any = to_blocks(system, "dense")
    M, activity = system.width, model.activity.astype("float32")
    modes, noise = model.join(np.eye(M).reshape(M, *model.layout)), _diagonal(model.noise).mean()
    cov, error = (
        (modes.T @ x[0, :, :M, :M] @ modes.conj() / noise).astype("complex64")
        for x in (model.channel_covariance, model.initial_covariance)
    )
    power = _diagonal(cov).sum(axis=1)
    renewal = _diagonal(model.process_noise[0, 0]).sum(axis=1) / noise / (power + 1e-30)
    directed = np.array(structure_of(system) != "isotropic")
    pilots, payloads = activity * system.pilot_only, (1 - activity) * system.data_only
    alone = np.array([pilots.mean(), payloads.mean()], "float32")
    start: Any = cov, error, renewal.clip(0, 1).astype("float32"), noise**0.5, directed
    excess = np.float64((activity - pilots + payloads) @ power / M)
    return Radio(noise, excess), Start(activity, alone, *start)  # pyright: ignore


def nearest_system(given: System, radio: RadioMemory, memory: Memory, own: bool) -> System:
    """The nearest autoregression: it forgets as much as a device does between two packets."""
    gain, noise = float(radio.gain), np.asarray(radio.noise, complex)
    found = jax.device_get(_summary(memory, own))
    cov, rho, activity, survives, rate, (within, across) = (np.asarray(x) for x in found)
    cov = (gain * float(memory.scale)) ** 2 * (cov + adjoint(cov)).astype(complex) / 2
    cov += 1e-5 * _diagonal(cov).mean(axis=1)[:, None, None] * np.eye(cov.shape[-1])
    # The turn from slot to slot is the more precise, and that within a packet tells its alias.
    offset = np.where(survives, rate + 2 * np.pi * np.round((within - rate) / (2 * np.pi)), within)
    levels, axes = np.linalg.eigh(noise)
    levels = gain**2 * np.maximum(levels, radio.floor)
    coloured = levels[-1] > _COLOURED * levels[0] and not given.subcarriers
    if not given.complex_valued:
        cov, survives, offset = cov.real, True, 0.0
    drive, changes = (1 - rho.astype(float) ** 2)[:, None, None] * cov, {}
    if given.pilot_mask is not None and given.subcarrier_spacing:
        bandwidth = given.pilot_mask.shape[1] * given.subcarrier_spacing
        changes["timing_offset"] = -across / (2 * np.pi * bandwidth)
        # Without these, the saved system would call a channel flat that was tracked in modes.
        changes["doppler"], spread = spreads_of(given, adapt=True)
        changes["delay_spread"] = spread / given.subcarrier_spacing
    if given.packets is not None:
        changes |= zip(
            KINDS_OF_SLOT, np.asarray(memory.cell.kinds_of_slot(proven=True), float), strict=True
        )
    kept = ("pilots", "payload", "grid", "grant", "doppler", "delay_spread")
    return given.without(*(x for x in given.parts if x not in kept)).replace(
        transition=rho,
        lags=1,
        basis=None,
        delay_basis=None,
        process_noise=_diagonal(drive).mean(axis=1) if given.subcarriers else drive,
        initial_covariance=0.0,
        noise=(axes * levels) @ adjoint(axes) if coloured else levels.mean(),
        activity=activity,
        phase_noise=np.where(survives, 0.0, np.inf),
        frequency_offset=offset,
        **changes,
    )


@jax.jit
def _summary(memory: Memory, own: Any) -> tuple:
    directions, activity = memory.directions, memory.cell.chances(own)
    change = jnp.full_like(activity, FORGOTTEN)
    typical = memory.cell.typical(1 / memory.scale**2, memory.cell.payloads + 1e-9)
    cov = directions.covariance(directions.blend(change, *typical))
    cov += (1 - FORGOTTEN) * directions.own[:, LAST]
    heard = activity + memory.cell.alone[1]
    rho = (1 - memory.speeds.expected(1 / heard)) ** (heard / 2) * (directions.packets > 0)
    return cov, rho, activity, *memory.phases.likeliest(), memory.oscillators.expected()[0].T


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.real(matrices.diagonal(0, -2, -1))
