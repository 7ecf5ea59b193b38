"""A whole cell (the paper's section II): N devices on pilots of L symbols, which may overlap.

    block[t] = sum_n q[t,n] h[t,n] pilots[:, group[n]]^T + W[t]

The columns of W[t] are independent, each N(0, R[t]). A cell's `System` describes all N devices.
If the pilots are orthogonal, despreading leaves each group with the model of one pilot.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr
from jaxtyping import Inexact, Int
from numpy.typing import ArrayLike

from ..acquisition import link_system
from ..dataset import axes_of, make_dataset, system_of, with_system
from ..nr.constant_pilots import with_constant_pilots
from ..simulation import run_bytes, simulate
from ..support.errors import InputError, require_count, require_memory
from ..system import System
from .books import orthonormal
from .groups import are_orthogonal, even_groups, group_system

_PER_DEVICE = ("h0", "q", "h")
_DEFAULT_PILOTS = 16


def make_cell(
    system: System,
    block: ArrayLike,
    pilots: ArrayLike,
    *,
    group: ArrayLike | None = None,
    unused_pilot: bool = False,
    h0: ArrayLike | None = None,
    q: ArrayLike | None = None,
    h: ArrayLike | None = None,
    payload: ArrayLike | None = None,
    bits: ArrayLike | None = None,
    q_payload: ArrayLike | None = None,
) -> xr.Dataset:
    """A cell's data set from received blocks. All but `pilots` and `group` may have a run axis.

    Args:
        system: of all N devices. Its noise R is that of one symbol.
        block: (T, M, L) received. A block of NaN is a slot with no observation.
        pilots: (L, P), one pilot a column, of any norm. They need not be orthogonal.
        group: (N), each device's pilot, counted from 0. The default splits the devices in order,
            into groups whose sizes differ by one at most, so with P = N each has its own.
        unused_pilot: keep the last pilot free. The `-discard` trackers need a free pilot.
        h0: (N, M) acquired estimates.
        q: (T, N) activity, for coordinated trackers.
        h: (T, N, M) true channels, for rates.
        payload, bits: (T, M, D) received after the pilots, and (T, N, B) sent, for scoring.
        q_payload: (T, N), who sent those, if they are others than in `q`.

    If the system has subcarriers, `block`, `payload`, `h0` and `h` have a last axis of them.
    """
    pilots, block = _pilot_matrix(pilots), np.asarray(block)
    if block.dtype.kind not in "iufc":
        raise InputError(f"block must hold numbers, not {block.dtype}.")
    slot = (system.antennas, len(pilots), *system.channel_shape[1:])
    if block.ndim - len(slot) not in (1, 2) or block.shape[-len(slot) :] != slot:
        band = f", {system.subcarriers} subcarriers" * bool(system.subcarriers)
        raise InputError(
            f"block has shape {block.shape}. Give (slot, {system.antennas} antennas, "
            f"{len(pilots)} symbols{band}), after an optional run axis."
        )
    arrays = {"h0": h0, "q": q, "h": h, "payload": payload, "bits": bits, "q_payload": q_payload}
    given: dict[str, Any] = {name: x for name, x in arrays.items() if x is not None}
    block = block.astype(np.result_type(block, pilots), copy=False)
    data = make_dataset(None, wideband=bool(system.subcarriers), block=block, **given)
    group = _groups(group, system.devices, pilots.shape[1], unused_pilot)
    if system.pilot_mask is not None or system.doppler:
        return with_system(data, system_of(data, system, pilots=pilots, group=group))
    cell = with_system(data, system_of(data, system.without("pilots")))
    cell["pilots"] = (("symbol", "pilot"), pilots)
    cell = cell.assign_coords(group=("device", group))
    # Groups on orthogonal pilots keep the system as it was given.
    if system.pilots is None and are_orthogonal(pilots):
        return cell
    return with_system(cell, link_system(cell))


def simulate_cell(
    system: System,
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    *,
    pilots: int | ArrayLike | None = None,
    group: ArrayLike | None = None,
    unused_pilot: bool = False,
) -> xr.Dataset:
    """Draw a cell's `block`, `q`, `h` and `h0`.

    `pilots` is a matrix, or L for that many orthonormal ones: the DCT's for a real system and
    the DFT's for a complex one. The default is the system's own, or else 16. Complex pilots make
    the system complex. The other arguments are those of `simulate` and `make_cell`.
    """
    if pilots is None and system.pilots is not None:
        pilots, group = system.pilots, system.group if group is None else group
    if pilots is None or np.ndim(pilots) == 0:
        length = require_count("pilots", _DEFAULT_PILOTS if pilots is None else pilots)
        pilots = orthonormal(length, length, system.complex_valued)
    pilots = _pilot_matrix(pilots)
    group = _groups(group, system.devices, pilots.shape[1], unused_pilot)
    system = system.replace(complex_valued=system.complex_valued or np.iscomplexobj(pilots))
    if system.parts or system.subcarriers or not are_orthogonal(pilots):
        return simulate(system.replace(pilots=pilots, group=group), slots, runs, seed)
    # The paper's cell is drawn group by group, each from a seed of its own.
    slots = (system.horizon or 200) if slots is None else require_count("slots", slots)
    count = 1 if runs is None else require_count("runs", runs)
    require_memory(
        2 * count * run_bytes(system, slots) * (1 + len(pilots) / system.devices),
        f"A cell of {system.devices} devices over {count} runs of {slots} slots",
        "Ask for fewer runs or slots.",
    )
    # Directions that no pilot takes hold noise too.
    directions = np.hstack([pilots, scipy.linalg.null_space(pilots.conj().T)])
    seeds = np.random.SeedSequence(require_count("seed", seed, least=0))
    received, arrays = [], {}
    for index, own_seed in enumerate(seeds.generate_state(len(pilots), np.uint64) >> 1):
        members = np.flatnonzero(group == index)
        # A free pilot's output is the `y_idle` of any group.
        part = group_system(
            system, members if members.size else group == group[0], directions[:, index]
        )
        data = simulate(part, slots, count, int(own_seed))
        received.append(data["y" if members.size else "y_idle"].values)
        for name in _PER_DEVICE if members.size else ():
            drawn = data[name].variable
            if name not in arrays:
                shape = tuple({**drawn.sizes, "device": system.devices}.values())
                arrays[name] = xr.Variable(drawn.dims, np.empty(shape, drawn.dtype))
            arrays[name][{"device": members}] = drawn
    kept = 0 if runs is None else slice(None)
    block = np.stack(received, axis=-1)[kept] @ directions.T
    given: dict[str, Any] = {name: array.values[kept] for name, array in arrays.items()}
    return make_cell(system, block, pilots, group=group, **given).assign_attrs(seed=seed)


def despread(cell: xr.Dataset, system: System | None = None) -> Iterator[tuple[int, xr.Dataset]]:
    """Each used pilot's index, and its group as an ordinary data set that carries its system.

    `y` is block conj(pilot) / |pilot|^2, in which a channel has unit gain and the noise is
    R / |pilot|^2. The first free pilot, if there is one, gives `y_idle` at the same noise level.
    """
    cell, system = with_constant_pilots(cell, system_of_cell(cell, system), "Despreading")
    pilots, group = np.asarray(system.pilots), np.asarray(system.group)
    if system.varies_within_a_slot:
        raise InputError(
            "Frequency offsets, delays and Doppler make the pilots leak into each other, so no "
            "group stands alone. Track the whole cell, with inference.track."
        )
    if not are_orthogonal(pilots):
        raise InputError(
            f"The columns of pilots {pilots.shape} are not orthogonal, so no group stands alone. "
            "Track the whole cell, with inference.track."
        )
    wideband = bool(system.subcarriers)
    axes = ("run", *axes_of("y", wideband), "symbol")
    block = cell["block"].transpose(*axes, missing_dims="ignore").values
    norms = np.linalg.norm(pilots, axis=0)
    free = np.setdiff1d(np.arange(len(norms)), group)
    idle = {"y_idle": block @ pilots[:, free[0]].conj() / norms[free[0]]} if free.size else {}
    for index in np.unique(group):
        members, pilot = group == index, pilots[:, index]
        outputs = {"y": block @ pilot.conj() / norms[index], **idle}
        data = make_dataset(
            None, wideband=wideband, **{name: x / norms[index] for name, x in outputs.items()}
        )
        own = {
            name: cell[name].variable[{"device": members}] for name in _PER_DEVICE if name in cell
        }
        yield int(index), with_system(data.assign(own), group_system(system, members, pilot))


def system_of_cell(cell: xr.Dataset, system: System | None = None) -> System:
    """The cell's system, or the given one, with the cell's pilots."""
    if not isinstance(cell, xr.Dataset) or not all(x in cell for x in ("block", "pilots")):
        raise InputError(
            "A cell holds block and pilots. Make one with models.make_cell or models.simulate_cell."
        )
    return link_system(cell, system)


def _pilot_matrix(given: ArrayLike) -> Inexact[np.ndarray, "L P"]:
    pilots = np.asarray(given)
    if pilots.dtype.kind not in "iufc" or pilots.ndim != 2 or not pilots.size:
        raise InputError("pilots must be a matrix of numbers (symbol, pilot): one pilot a column.")
    pilots = pilots.astype(np.result_type(pilots, float))
    norms = np.linalg.norm(pilots, axis=0)
    if not np.all(np.isfinite(norms) & (norms > 0)):
        raise InputError("A pilot is zero, NaN or infinite. Give finite pilots with some energy.")
    return pilots


def _groups(
    given: ArrayLike | None, devices: int, pilots: int, unused_pilot: bool
) -> Int[np.ndarray, " N"]:
    usable = pilots - bool(unused_pilot)
    if usable < 1:
        raise InputError("With its only pilot unused, no device can send. Give more pilots.")
    if given is None:
        return even_groups(devices, usable)
    group = np.asarray(given)
    if group.shape != (devices,) or not np.isin(group, np.arange(usable)).all():
        raise InputError(
            f"group must give each of {devices} devices a pilot from 0 to {usable - 1}."
        )
    return group.astype(int)
