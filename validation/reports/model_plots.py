"""Where a system puts each device's power: in angle, and in Doppler frequency."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ...models.acquisition import channel_power
from ...models.measures import decibels
from ...models.support.errors import InputError
from ...models.system import System
from .plotting import tracker_style

# Cycles a slot, or cycles from one antenna to the next.
GRID = (np.arange(400) + 0.5) / 400 - 0.5
_MOST_DEVICES, _RANGE_DB = 7, 50


def angle_spectrum(system: System, array: str | None = None) -> Float[np.ndarray, "K G"]:
    """Power against the phase step along a row of the `array`, on `GRID`. Its mean is an antenna's.

    A row is the panel's last side, whose antennas are numbered one after another.
    """
    power, M = channel_power(system), system.antennas
    if power.ndim == 3 and system.subcarriers:
        power = power.mean(axis=-1)
    try:
        sides = [int(side) for side in str(array or M).lower().split("x")]
    except ValueError:
        sides = [0]
    if math.prod(sides) != M or min(sides) < 1:
        raise InputError(f"The array {array!r} does not have {M} antennas. Give sides, as in 8x8.")
    steering = np.exp(2j * np.pi * np.outer(np.arange(sides[-1]), GRID))
    U, spectra = np.eye(M) if system.basis is None else system.basis, []
    for own in power:
        covariance = (U @ own if own.ndim == 2 else U * own) @ U.conj().T
        rows = np.einsum("iaib->ab", covariance.reshape(-1, sides[-1], M // sides[-1], sides[-1]))
        spectra.append(np.sum(steering.conj() * (rows @ steering), axis=0).real / M)
    return np.array(spectra)


def doppler_spectrum(system: System) -> Float[np.ndarray, "K G"]:
    """The power density of an antenna's channel on `GRID`, without phase noise."""
    blocks = system.blocks
    A, Q = (np.asarray(x)[0] for x in (blocks.transition, blocks.process_noise))
    spectra, (count, rows, _) = [], blocks.layout
    for frequency in GRID:
        turns = np.exp(-2j * np.pi * frequency * np.arange(1, system.lags + 1))
        response = np.linalg.inv(np.eye(rows) - np.einsum("gkpij,p->gkij", A, turns))
        spectra.append(np.sum((response @ Q) * response.conj(), axis=(0, 2, 3)).real)
    return np.array(spectra).T / (count * rows)


def draw_angle(axes: Axes, system: System, array: str | None = None) -> None:
    _draw(axes, np.degrees(np.arcsin(2 * GRID)), angle_spectrum(system, array))
    axes.set(xlabel="angle at half-wavelength spacing (degrees)", xticks=range(-90, 91, 30))


def draw_doppler(axes: Axes, system: System) -> None:
    _draw(axes, GRID, doppler_spectrum(system))
    axes.set_xlabel("Doppler frequency (cycles a slot)")


def _draw(axes: Axes, x: Float[np.ndarray, " G"], spectra: Float[np.ndarray, "K G"]) -> None:
    levels = decibels(spectra[:_MOST_DEVICES])
    for device, level in enumerate(levels):
        label = f"device {device}"
        style = tracker_style(label, axes) | {"linestyle": "-", "markevery": (9 * device, 66)}
        axes.plot(x, level, label=label, linewidth=1.1, **style)
    if np.isfinite(levels).any():
        top = np.nanmax(levels)
        axes.set_ylim(max(np.nanmin(levels), top - _RANGE_DB) - 2, top + 2)
    if len(spectra) > len(levels):
        axes.set_title(f"the first {len(levels)} of {len(spectra)} devices", fontsize="medium")
    axes.set_ylabel("power density (dB)")
