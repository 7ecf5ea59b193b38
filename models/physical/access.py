"""A cell's system from a few settings: the pilots' length and book, and the devices' powers."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from ..support.errors import InputError, require_count
from ..system import System
from .books import draw_book
from .groups import even_groups

# 3GPP's macro cell (TR 36.814): no device is nearer, in metres, and this is the loss's exponent.
_NEAREST = 35.0
_EXPONENT = 3.76
_MOST_DECIBELS = 200.0


def cell_system(
    system: System,
    pilot_length: int | None = None,
    pilot_book: str | None = None,
    *,
    power_range: float | None = None,
    cell_radius: float | None = None,
    path_loss_exponent: float | None = None,
    cell_seed: int | None = None,
) -> System:
    """`system` on pilots from a book, and with unequal powers. What is left out stays as it is.

    Args:
        system: of all N devices. Its noise is that of one symbol.
        pilot_length: L. Every pilot has the energy L.
        pilot_book: "qpsk" (the default), "gaussian", "zadoff-chu" or "orthogonal". The first three
            make the system complex. Devices share pilots, in order, if the book has too few.
        power_range: in dB. Each device is weakened by a uniform draw from 0 to this.
        cell_radius: in metres. Devices lie uniformly on a disc, at least 35 m from its centre.
            One at the edge has the power that `system` gives it, and nearer ones have more.
        path_loss_exponent: of that disc, by default 3.76.
        cell_seed: draws the pilots and the powers, which are then the same in every run.
    """
    seed = require_count("cell_seed", cell_seed or 0, least=0)
    if pilot_length is not None:
        name = "qpsk" if pilot_book is None else pilot_book
        field = system.complex_valued
        book = draw_book(name, pilot_length, system.devices, seed=seed, complex_valued=field)
        group = even_groups(system.devices, book.shape[1])
        system = system.replace(
            pilots=book, group=group, complex_valued=field or np.iscomplexobj(book)
        )
    elif pilot_book is not None:
        raise InputError("A pilot book needs a length. Give --pilot-length (pilot_length).")
    if path_loss_exponent is not None and cell_radius is None:
        raise InputError("A path loss needs distances. Give --cell-radius (cell_radius).")
    if power_range is not None and cell_radius is not None:
        raise InputError("A range of powers and a cell's radius both set the powers. Give one.")
    draws = np.random.default_rng([seed, 1]).random(system.devices)
    if power_range is not None:
        decibels = _within("power_range", power_range, 0, _MOST_DECIBELS) * draws
        return _with_gains(system, 10 ** (-decibels / 10))
    if cell_radius is None:
        return system
    exponent = _EXPONENT if path_loss_exponent is None else path_loss_exponent
    hole = (_NEAREST / _within("cell_radius", cell_radius, _NEAREST, 1e6)) ** 2
    distances = np.sqrt(hole + (1 - hole) * draws)
    return _with_gains(system, distances ** -_within("path_loss_exponent", exponent, 0, 10))


def _within(name: str, value: Any, least: float, most: float) -> float:
    if not isinstance(value, Real) or math.isnan(value) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
    return float(value)


def _with_gains(system: System, gains: Float[np.ndarray, " N"]) -> System:
    changes = {}
    for name in ("process_noise", "initial_covariance"):
        axes = system.axes(name) or ("device",)
        shape = [-1 if axis == "device" else 1 for axis in axes]
        changes[name] = getattr(system, name) * gains.reshape(shape)
    return system.replace(**changes)
